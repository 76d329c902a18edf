import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from opmd.core.errors import ConfigError
from opmd.core.events import Event
from opmd.drivers.replay import ReplayDriver, ReplaySettings
from support.files import helmet, noise, write

EVENTS = [
    Event(7000, "channel", {"channel": "CH1", "bad": True, "reason": "operator"}),
    Event(7015, "marker", {"text": "go", "id": 4, "run": "old"}),
    Event(7016, "trigger", {"channel": "TRIG", "code": 1}),
    Event(7020, "gap", {"samples": 13}),
]


def opened(tmp_path, loop):
    data = write(tmp_path / "a_meg.bin", data=noise(helmet(), 95), first=7000, events=EVENTS)
    driver = ReplayDriver(tmp_path / "a_meg.bin", ReplaySettings(loop=loop), 0.01)
    assert driver.open().layout == helmet()
    return driver, data


def test_a_file_plays_once_from_index_0_with_its_gaps_and_never_early(tmp_path):
    driver, data = opened(tmp_path, loop=False)
    start, blocks = time.monotonic(), []
    while block := driver.read():
        assert time.monotonic() - start > block.stop / 1000 - 0.02
        assert_array_equal(block.data, data[:, block.first : block.stop])
        blocks.append(block)
    driver.close()
    played = np.concatenate([np.arange(block.first, block.stop) for block in blocks])
    assert_array_equal(played, np.r_[0:20, 33:95])
    assert [event for block in blocks for event in block.events] == [
        Event(0, "channel", EVENTS[0].fields),
        Event(15, "marker", {"text": "go"}),
    ]


def test_in_a_loop_the_index_runs_on(tmp_path):
    driver, data = opened(tmp_path, loop=True)
    while (block := driver.read()).first < 200:
        pass
    driver.close()
    assert block.first == 200
    assert_array_equal(block.data, data[:, 10:20])
    assert block.events == (Event(205, "marker", {"text": "go"}),)


def test_a_missing_file_is_not_worth_trying_again(tmp_path):
    with pytest.raises(ConfigError, match="does not exist"):
        ReplayDriver(tmp_path / "none.fif", ReplaySettings(), 0.01).open()
