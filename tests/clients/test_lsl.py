"""`opmd lsl` against mne-lsl, inside a private network namespace."""

import json
import threading

import numpy as np
import pytest

from opmd.clients import Control
from opmd.clients.lsl import bridge, label
from opmd.core.errors import ConfigError
from opmd.core.events import Event
from support.daemon import free_address
from support.lsl_lab import run_privately


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    printed = run_privately("-m", "support.lsl_lab", tmp_path_factory.mktemp("lsl"))
    return json.loads(printed.splitlines()[-1])


def test_mne_lsl_reads_names_types_and_units(seen):
    assert seen["names"] == [channel["name"] for channel in seen["described"]]
    assert seen["types"] == ["mag"] * 7 + ["ref_meg"] * 3 + ["stim"]
    assert seen["units"] == ["T"] * 10 + ["V"]
    assert seen["rate"] == 500


def test_places_are_sent_in_both_dialects(seen):
    sensors, locs = seen["described"][:10], np.array(seen["locs"][:10])
    np.testing.assert_allclose(locs[:, :3], [c["position"] for c in sensors], atol=1e-6)
    np.testing.assert_allclose(locs[:, 9:], [c["orientation"] for c in sensors], atol=1e-6)
    assert seen["coils"][:7] == [8002] * 7
    np.testing.assert_allclose(seen["xdf"]["location"], 1000 * locs[0, :3], atol=1e-3)
    np.testing.assert_allclose(seen["xdf"]["orientation"], locs[0, 9:], atol=1e-5)


def test_samples_equal_the_wire_and_bear_the_daemons_time(seen):
    assert seen["equal"]
    assert seen["clock_error_s"] < 1e-3


def test_markers_come_in_at_their_timestamps_also_from_a_restarted_program(seen):
    assert [marker["text"] for marker in seen["markers"]] == ["oddball é", "7"]
    for marker, sent in zip(seen["markers"], seen["sent"], strict=True):
        assert marker["sample"] == pytest.approx(sent["sample"], abs=2)


def test_events_go_out_with_the_time_of_their_sample(seen):
    assert seen["events"]["7"] == pytest.approx(seen["sent"][1]["stamp"], abs=0.01)


def test_the_bridge_stops_cleanly(seen):
    assert seen["status"] == 0


@pytest.mark.parametrize(
    ("kind", "fields", "expected"),
    [
        ("gap", {"samples": 30, "reason": "overrun"}, "gap/30"),
        ("channel", {"channel": "CH1", "bad": False, "reason": "flat"}, "channel/CH1/good"),
        ("channel", {"channel": "CH1", "warning": "out of range"}, "channel/CH1/warning"),
    ],
)
def test_an_event_is_labelled_by_kind_and_details(kind, fields, expected):
    assert label(Event(0, kind, fields)) == expected


def test_the_bridge_refuses_to_read_its_own_events():
    with pytest.raises(ConfigError, match="own outlet"):
        bridge(Control(free_address()), "raw", "meg", ["meg-events"], threading.Event())
