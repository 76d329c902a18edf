"""`opmd lsl` against mne-lsl, inside a private network namespace."""

import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from opmd.clients import Control
from opmd.clients.lsl import bridge, label
from opmd.core.errors import ConfigError
from opmd.core.events import Event
from support.daemon import free_address
from support.lsl_lab import PRIVATELY


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    if not shutil.which("unshare") or subprocess.run([*PRIVATELY, "true"]).returncode:
        pytest.skip("LSL listens on every interface, and no network namespace can be made here")
    script = [sys.executable, "-m", "support.lsl_lab", tmp_path_factory.mktemp("lsl")]
    tests = Path(__file__).parents[1]
    done = subprocess.run([*PRIVATELY, *script], cwd=tests, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_mne_lsl_reads_names_types_and_units(seen):
    assert seen["names"] == [channel["name"] for channel in seen["described"]]
    assert seen["types"] == ["mag"] * 7 + ["ref_meg"] * 3 + ["stim"]
    assert seen["units"] == ["T"] * 10 + ["V"]
    assert seen["rate"] == 500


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
