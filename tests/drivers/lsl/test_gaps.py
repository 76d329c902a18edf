import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.drivers.lsl.gaps import GapFinder

RATE = 1000.0


def find(stamps, sizes=(10,), **options):
    """The gaps as (position among the samples that came, lost). All must pass, in order."""
    finder, stretches, start = GapFinder(RATE, **options), [], 0
    while start < len(stamps):
        for size in sizes:
            if len(part := stamps[start : start + size]):
                finder.add(np.arange(start, start + len(part))[:, None], part)
                stretches += finder.release()
            start += size
    stretches += finder.release(final=True)
    assert np.vstack([s.values for s in stretches])[:, 0].tolist() == list(range(len(stamps)))
    return [(int(s.values[0, 0]), s.lost) for s in stretches if s.lost != 0]


def with_losses(losses, samples=3000):
    steps = np.ones(samples)
    for at, lost in losses.items():
        steps[at] += lost
    return 86_400.25 + np.cumsum(steps) / RATE


@given(
    st.dictionaries(st.integers(1, 999), st.integers(1, 5000), max_size=8),
    st.lists(st.integers(5, 300), min_size=1, max_size=4),
)
def test_exact_stamps_show_every_loss_however_the_samples_are_split(losses, sizes):
    assert find(with_losses(losses, 1000), sizes) == sorted(losses.items())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("jitter_s", "lost"), [(1e-4, 3), (1e-3, 20), (5e-3, 100)])
def test_jitter_is_no_gap_and_does_not_hide_one(seed, jitter_s, lost):
    lateness = np.random.default_rng(seed).exponential(jitter_s, 300).repeat(10)
    assert find(with_losses({}) + lateness) == []
    ((at, found),) = find(with_losses({1500: lost}) + lateness)
    assert at == 1500 and found == pytest.approx(lost, abs=200 * jitter_s)


def test_a_sender_that_stamps_on_sending_may_stall_and_catch_up():
    due = with_losses({}, 6000)
    sent = np.ceil(due * 100) / 100 + np.random.default_rng(0).exponential(1e-4, 600).repeat(10)
    sent[2000:4000] = np.maximum(sent[2000:4000], sent[3999]) + 2e-5 * np.arange(2000)
    assert find(np.maximum.accumulate(sent)) == []


def test_a_loop_that_sleeps_between_chunks_shows_only_large_gaps():
    oversleep = np.cumsum(np.random.default_rng(0).exponential(5e-4, 300)).repeat(10)
    ((at, lost),) = find(with_losses({2000: 400}) + oversleep)
    assert at == 2000 and lost == pytest.approx(400, abs=15)


def test_a_clock_that_runs_a_little_off_hides_no_single_sample():
    assert find(with_losses({2000: 1}) * (1 + 2e-4)) == [(2000, 1)]


def test_stamps_that_start_again_leave_the_length_open():
    assert find(with_losses({500: 40, 510: -80_000})) == [(500, 40), (510, None)]


def test_a_setting_raises_the_least_gap():
    assert find(with_losses({500: 19, 1500: 20}), min_gap_s=0.02) == [(1500, 20)]


def test_samples_are_not_held_back_once_stamps_have_proved_exact():
    finder = GapFinder(RATE)
    for part in np.split(with_losses({500: 7}, 510), [500]):
        finder.add(np.zeros((len(part), 1)), part)
        assert sum(len(stretch.values) for stretch in finder.release()) == len(part)


@given(st.lists(st.floats(), min_size=1, max_size=60))
def test_damaged_stamps_cost_no_sample(stamps):
    assert all(lost is None or lost > 0 for _, lost in find(np.array(stamps), (7,)))
