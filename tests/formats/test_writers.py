import pytest
from numpy.testing import assert_array_equal

from opmd.core.block import Block
from opmd.formats.readers import open_recording
from opmd.formats.writers import open_writer
from support.files import helmet, noise


@pytest.mark.parametrize("name", ["gap_meg.bin", "gap.fif"])
def test_skipped_indices_are_zeros_and_a_gap_that_blocks_skip(tmp_path, name):
    data = noise(helmet(), 30)
    with open_writer(tmp_path / name, helmet(), 1000.0, first=100) as writer:
        writer.write(Block(data, 100))
        writer.write(Block(data, 150))
        writer.pad(185)
    with open_recording(tmp_path / name) as recording:
        assert recording.samples == 85
        assert not recording.read(130, 20).any()
        blocks = list(recording.blocks(20))
    assert [(b.first, b.stop) for b in blocks] == [(100, 120), (120, 130), (150, 170), (170, 180)]
    assert_array_equal(blocks[3].data, data[:, 20:])


@pytest.mark.parametrize("name", ["half_meg.bin", "half.fif"])
def test_a_failure_leaves_nothing_behind(tmp_path, name):
    with pytest.raises(KeyboardInterrupt), open_writer(tmp_path / name, helmet(), 1e3) as writer:
        writer.write(Block(noise(helmet()), 0))
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
