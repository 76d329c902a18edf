import time

from opmd.core.wall_clock import wall_ns


def test_it_is_unix_time():
    tick = 16_000_000
    assert time.time_ns() - tick <= wall_ns() <= time.time_ns() + tick


def test_it_moves_in_steps_far_shorter_than_a_block():
    steps = []
    for _ in range(20):
        before = wall_ns()
        while (after := wall_ns()) == before:
            pass
        steps.append(after - before)
    assert min(steps) < 100_000
