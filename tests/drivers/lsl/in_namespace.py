"""The tests that need LSL itself. test_peer.py runs them in a network namespace."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import mne
import numpy as np
import pytest

from opmd.core.errors import ConfigError, OpmdError
from opmd.formats.lsl import import_lsl
from opmd.formats.mne.info import to_info
from support.commands import wait_for
from support.daemon import daemon
from support.files import helmet, noise
from support.lsl_lab import confine
from support.peers import load_raw, reading, recorded

RATE = 1000.0
FEMTOTESLA = np.random.default_rng(0).normal(0, 500, (3000, 3)).astype(np.float32)


@pytest.fixture(scope="module", autouse=True)
def confined(tmp_path_factory):
    confine(tmp_path_factory.mktemp("lsl"))


def fieldline(name, unit="fT", rate=RATE, source_id="sid"):
    """An outlet with the metadata of FieldLine's bridge: two sensors and an analogue input."""
    lsl = import_lsl()
    info = lsl.StreamInfo(name, "MAG", 3, rate, "float32", source_id)
    channels = info.desc.append_child("channels")
    for values in (("00:01:50", "mag", unit), ("00:02:50", "mag", unit), ("00:00:0", "misc", "V")):
        node = channels.append_child("channel")
        for tag, value in zip(("label", "type", "unit"), values, strict=True):
            node.append_child_value(tag, value)
    return lsl.StreamOutlet(info)


def push(outlet, index, zero=1.0):
    """Send the samples with these indices, on a clock that had sample 0 at `zero`."""
    assert outlet.wait_for_consumers(150)
    outlet.push_chunk(FEMTOTESLA[index % len(FEMTOTESLA)], zero + index / RATE)


@contextmanager
def playing(raw, **options):
    from mne_lsl.player import PlayerLSL

    player = PlayerLSL(raw, chunk_size=20, name="it's a player", **options).start()
    try:
        yield
    finally:
        player.stop()


def test_mne_lsls_player_is_found_by_name_and_read_with_its_places_and_annotations():
    layout = helmet()
    raw = mne.io.RawArray(sent := noise(layout), to_info(layout, RATE), verbose="error")
    raw.set_annotations(mne.Annotations([0.105, 0.31], 0, ["left", "right"]))
    with playing(raw), reading("lsl", name="it's a player", timeout_s=30) as got:
        got.until(lambda: len(got.markers) >= 4)
    assert (got.layout.names, got.source.rate, got.gaps) == (layout.names, RATE, [])
    assert [c.kind for c in got.layout.channels] == [c.kind for c in layout.channels]
    np.testing.assert_allclose(got.layout.positions, layout.positions, atol=1e-6)
    np.testing.assert_allclose(got.layout.orientations, layout.orientations, atol=1e-6)
    (start,) = np.flatnonzero(sent[0] == got.data[0, 0])
    np.testing.assert_array_equal(got.data, sent[:, (start + np.arange(got.data.shape[1])) % 500])
    for sample, text in got.markers:
        # The player stamps an annotation one sample before the sample that it belongs to.
        assert (start + sample) % 500 == pytest.approx({"left": 105, "right": 310}[text], abs=1)


def test_a_recording_equals_what_was_sent_through_a_loss_and_a_restarted_sender(tmp_path):
    lsl = import_lsl()
    stimuli = lsl.StreamOutlet(lsl.StreamInfo("PsychoPy", "Markers", 1, 0, "string", "stimuli"))

    def send():
        """In a thread, since the daemon connects long before it answers."""
        outlet, before = fieldline("FieldLineOPM"), np.r_[:700, 703:1200]
        assert outlet.wait_for_consumers(150)
        push(outlet, before, zero := lsl.local_clock() - 1.2)
        assert stimuli.wait_for_consumers(60)
        stimuli.push_sample(["go\t=1"], zero + 0.9)
        assert arrived.wait(150)
        del outlet
        outlet = fieldline("FieldLineOPM")
        assert outlet.wait_for_consumers(60)
        after = round((lsl.local_clock() - zero) * RATE) + np.arange(500)
        push(outlet, after, zero)
        return before, after, outlet

    def await_sample(stop):
        wait_for(lambda: served.request("status")["streams"]["raw"]["stop"] == stop)

    settings = ("source=lsl", "lsl.type=mag", "lsl.timeout_s=10", "stages=['filter']")
    arrived = threading.Event()
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        with daemon(*(f"--set={each}" for each in settings)) as served, recorded(served, tmp_path):
            await_sample(1200)
            arrived.set()
            before, after, _ = sending.result()
            await_sample(after[-1] + 1)
            wait_for(lambda: served.request("events", kind="marker")["events"])
    layout, data, gaps, events = load_raw(tmp_path)
    assert [c.unit for c in layout.channels] == ["T", "T", "V"]
    assert gaps == [(700, 703), (1200, after[0])]
    right, index = np.zeros(data.shape, np.float32), np.r_[before, after]
    right[:, index] = (FEMTOTESLA[index % len(FEMTOTESLA)] * [1e-15, 1e-15, 1]).T
    np.testing.assert_array_equal(data, right)
    assert [(e.sample, e.fields["text"]) for e in events if e.kind == "marker"] == [(900, "go\t=1")]


def test_a_missing_unit_is_asked_for_and_two_streams_are_told_apart():
    outlets = [fieldline("twin", unit="", source_id=each) for each in "ab"]
    settings = {"name": "twin", "markers": [], "timeout_s": 30}
    with pytest.raises(ConfigError, match="More than one"), reading("lsl", **settings):
        pass
    settings["source_id"] = "b"
    with pytest.raises(ConfigError, match=r"Set lsl\.unit"), reading("lsl", **settings):
        pass
    with reading("lsl", **settings, unit="pT") as got:
        push(outlets[1], np.arange(10))
        np.testing.assert_allclose(got.take(10).data[0], 1e-12 * FEMTOTESLA[:10, 0], rtol=1e-6)


def test_an_outlet_of_our_own_is_read_only_by_its_name():
    outlets = [fieldline("opmd-raw", source_id="opmd here"), fieldline("theirs")]
    for settings, name in (({}, "theirs"), ({"name": "opmd-raw"}, "opmd-raw")):
        with reading("lsl", **settings, markers=[], timeout_s=30) as got:
            assert got.source.details["name"] == name
    del outlets


def test_a_sender_that_comes_back_at_another_rate_ends_the_run():
    outlet = fieldline("changing")
    with reading("lsl", name="changing", markers=[], timeout_s=30) as got:
        push(outlet, np.arange(10))
        got.take(10)
        del outlet
        outlet = fieldline("changing", rate=500.0)
        with pytest.raises(OpmdError, match="500 Hz instead of 1000 Hz"):
            got.take(11)
        del outlet
