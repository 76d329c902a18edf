import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.core.block import Block
from opmd.core.ring import Overrun, Ring


def counting(first, samples):
    index = np.arange(first, first + samples, dtype=float)
    return Block(np.array([index, -index]), first, acquired=first + samples)


@given(
    capacity=st.integers(1, 40),
    writes=st.lists(
        st.tuples(st.sampled_from([0, 0, 0, 1, 7, 90]), st.integers(1, 50)), min_size=1
    ),
    step=st.integers(1, 60),
)
def test_a_reader_gets_exactly_the_samples_still_available(capacity, writes, step):
    ring, written, position = Ring(2, capacity), [], 0
    for skipped, samples in writes:
        ring.write(counting(position + skipped, samples))
        written += range(position + skipped, position + skipped + samples)
        position += skipped + samples
    read, at = [], ring.start
    while at < ring.stop:
        block = ring.read(at, step)
        assert np.array_equal(block.data, counting(block.first, block.samples).data)
        read += range(block.first, block.stop)
        at = block.stop
    assert read == [index for index in written if index >= position - capacity]


def test_reading_what_was_overwritten_names_the_range_that_is_available():
    ring = Ring(2, 10)
    ring.write(counting(0, 25))
    with pytest.raises(Overrun, match="15 to 25"):
        ring.read(14, 3)


def test_a_block_carries_the_hand_over_of_its_newest_sample():
    ring = Ring(2, 10)
    ring.write(counting(0, 4))
    ring.write(counting(4, 4))
    assert (ring.read(0, 4).acquired, ring.read(0, 5).acquired) == (4, 8)


def test_a_sample_cannot_be_written_twice():
    ring = Ring(2, 10)
    ring.write(counting(0, 4))
    with pytest.raises(ValueError, match="already"):
        ring.write(counting(3, 4))
