import time

import numpy as np

from opmd.drivers.simulator import Simulation, SimulatorDriver, SimulatorSettings


def test_the_driver_skips_what_a_lost_device_missed():
    settings = SimulatorSettings(paced=False, device_loss={"start_s": 0.025, "stop_s": 0.061})
    driver = SimulatorDriver(settings, 0.01)
    driver.open()
    blocks = [driver.read() for _ in range(10)]
    kept = np.concatenate([np.arange(block.first, block.stop) for block in blocks])
    assert kept.tolist() == [*range(25), *range(61, kept[-1] + 1)]
    truth = Simulation(settings).next(100).data.astype(np.float32)
    np.testing.assert_array_equal(np.hstack([block.data for block in blocks]), truth[:, kept])
    events = [(e.sample, e.fields["state"]) for block in blocks for e in block.events]
    assert events == [(25, "lost"), (61, "running")]


def test_a_paced_driver_is_never_early():
    driver, started = SimulatorDriver(SimulatorSettings(rig="paper"), 0.01), time.perf_counter()
    for _ in range(10):
        assert driver.read().stop / 500 <= time.perf_counter() - started + 0.001


def test_an_empty_room_has_no_brain_signal_for_a_while():
    settings = SimulatorSettings(rig="paper", scene="phantom", paced=False)
    driver = SimulatorDriver(settings, 1.0)
    driver.begin_empty_room(1.0)
    truth = Simulation(settings).next(1000)
    change = np.hstack((driver.read().data, driver.read().data)) - truth.data
    np.testing.assert_allclose(change[:, 10:500], -truth.brain[:, 10:500], atol=2e-13)
    np.testing.assert_allclose(change[:, 520:], 0, atol=2e-13)
