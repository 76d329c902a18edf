import time

import numpy as np
import pytest

from opmd.core.block import Block
from opmd.daemon.realtime.clock import Clock

EPOCH = 1_800_000_000 * 10**9


def follow(handed_over_s, delay_s=0.0, at_block=lambda number: None):
    """The clock, and the time that it gave each block of 100 samples at 1 kHz, in seconds."""
    clock, times = Clock(1000.0, delay_s, memory_s=1000), []
    for number, seconds in enumerate(handed_over_s):
        block = Block(np.empty((1, 100)), 100 * number, acquired=EPOCH + round(seconds * 1e9))
        at_block(number)
        if not number:
            clock.anchor(block)
        times.append(clock.time_of(block.first))
        clock.observe(block)
    assert times == [clock.time_of(100 * number) for number in range(len(times))]
    return clock, (np.array(times) - EPOCH) / 1e9


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_it_follows_a_drifting_device_through_jitter_and_stalls(drift):
    instants = np.arange(3001) * 0.1 * (1 + drift)
    handed = instants[1:] + 0.005 + np.random.default_rng(0).exponential(0.003, 3000)
    handed[1500:1700] = handed[1700]
    clock, times = follow(handed, delay_s=0.005)
    assert np.abs(times - instants[:-1])[600:].max() < 5e-4
    assert clock.sample_at(clock.time_of(123_456)) == 123_456


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_time_never_runs_back_when_the_system_clock_is_set(step_s, monkeypatch):
    handed = np.arange(1, 601) * 0.1
    handed[200:] += step_s
    wall = time.time_ns

    def set_clock(number):
        if number == 200:
            monkeypatch.setattr(time, "time_ns", lambda: wall() + step_s * 10**9)

    times = follow(handed, at_block=set_clock)[1]
    assert (np.diff(times) > 0.099).all()
    assert times[-1] == pytest.approx(59.9 + max(step_s, 0), abs=0.3)
