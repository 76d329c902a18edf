import os
import struct
import tracemalloc
from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.block import Block
from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.core.layout import Channel, Layout
from opmd.formats.export import export_file
from opmd.formats.mne.info import device_to_head
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from opmd.formats.writers import open_writer
from support.files import FIDUCIALS, helmet, load, noise, write

pytestmark = pytest.mark.filterwarnings("ignore:This filename")

FIRST = 40_000_000
EVENTS = (
    Event(FIRST, "channel", {"channel": "CH1", "bad": True, "reason": "operator"}),
    Event(FIRST + 11, "marker", {"text": "=1+1: é;\t雪"}),
    Event(FIRST + 21, "trigger", {"channel": "TRIG", "code": 3}),
    Event(FIRST + 51, "gap", {"samples": 20, "reason": "overrun"}),
    Event(FIRST + 101, "channel", {"channel": "CH2", "bad": True, "reason": "railed"}),
    Event(FIRST + 151, "channel", {"channel": "CH2", "bad": False, "reason": "railed"}),
)


def read_raw(path):
    return mne.io.read_raw_fif(path, verbose="error")


def test_mne_sees_coils_geometry_head_and_annotations(tmp_path):
    layout, events = helmet(), [replace(e, sample=e.sample - FIRST + 7) for e in EVENTS]
    written = write(tmp_path / "a.fif", first=7, events=events, start_ns=1_700_000_000 * 10**9)
    raw = read_raw(tmp_path / "a.fif")
    assert_array_equal(raw.get_data(), written)
    assert raw.get_channel_types()[5:] == ["mag", "ref_meg", "mag", "stim", "misc"]
    assert {entry["coil_type"] for entry in raw.info["chs"][:8]} == {8002}
    assert_allclose(
        [entry["loc"][9:] for entry in raw.info["chs"][:8]], layout.orientations[:8], 1e-6
    )
    nasion = raw.info["dig"][1]["r"]
    assert_allclose(nasion, (device_to_head(layout) @ [*FIDUCIALS["nasion"], 1])[:3], atol=1e-7)
    assert (raw.first_samp, raw.info["bads"]) == (7, ["CH1"])
    assert raw.info["meas_date"].timestamp() + raw.first_time == pytest.approx(1.7e9, abs=1e-5)
    notes = raw.annotations
    assert list(notes.description[:4]) == [
        "=1+1: é; &#38634;",
        "TRIG/3",
        "BAD_gap",
        "BAD_channel/railed/CH2",
    ]
    assert_allclose(notes.onset[:4] - raw.first_time, [0.011, 0.021, 0.051, 0.101], atol=1e-6)
    assert_allclose(notes.duration[:4], [0, 0, 0.02, 0.05], atol=1e-6)
    assert notes.ch_names[3] == ("CH2",)


def test_rate_limits_units_and_events_come_back_exactly_late_in_a_run(tmp_path):
    stated = {"rate": 1e8 / 99_999, "first": FIRST, "events": EVENTS, "details": {"Stream": "raw"}}
    write(tmp_path / "a.fif", **stated)
    recording, _ = load(tmp_path / "a.fif")
    assert {key: getattr(recording, key) for key in stated} == stated
    described = [
        [(c.name, c.kind, c.unit, c.limit) for c in x.channels]
        for x in (recording.layout, helmet())
    ]
    assert described[0] == described[1]


@pytest.fixture
def foreign(tmp_path):
    info = mne.create_info(["M1", "M2", "G1", "E1"], 500.0, ["mag", "mag", "grad", "eeg"])
    for entry in info["chs"][:3]:
        entry["loc"][:] = [0, 0, 0.1, 0, 1, 0, -1, 0, 0, 0, 0, 1]
    info.update(bads=["M2"], description="Day two", subject_info={"his_id": "s7"})
    shape = np.random.default_rng(0).normal(size=(5, 3)) / 10
    info.set_montage(mne.channels.make_dig_montage({"E1": [0, 0, 0.1]}, **FIDUCIALS, hsp=shape))
    data = 1e-12 * np.random.default_rng(0).normal(size=(4, 3000))
    raw = mne.io.RawArray(data, info, first_samp=250, verbose="error").set_meas_date(1.6e9)
    raw.set_annotations(
        mne.Annotations([1, 2], [0.5, 0], ["BAD_blink", "go"], ch_names=[["M1"], []])
    )
    raw.save(tmp_path / "foreign_raw.fif", verbose="error")
    return tmp_path / "foreign_raw.fif"


def test_a_foreign_file_keeps_what_its_info_had(foreign, tmp_path):
    with open_recording(foreign) as recording:
        assert [c.unit for c in recording.layout.channels] == ["T", "T", "T/m", "V"]
        assert recording.layout.placed.tolist() == [True, True, False, False]
        export_file(recording, tmp_path / "out.fif")
    before, after = read_raw(foreign), read_raw(tmp_path / "out.fif")
    assert_allclose(after.get_data(), before.get_data(), rtol=1e-6)
    for key in ("chs", "dig", "bads", "subject_info", "meas_date", "sfreq"):
        assert not mne.utils.object_diff(after.info[key], before.info[key]), key
    assert after.info["description"].startswith("Day two\n")
    assert after.first_samp == 250
    for key in ("onset", "duration", "description", "ch_names"):
        assert_array_equal(getattr(after.annotations, key), getattr(before.annotations, key))


def test_options_change_a_foreign_files_info(foreign, tmp_path):
    with open_recording(foreign, ReadOptions(rate=250, references="M1")) as recording:
        export_file(recording, tmp_path / "out.fif")
    after = read_raw(tmp_path / "out.fif")
    assert (after.info["sfreq"], after.get_channel_types()[0]) == (250, "ref_meg")


def test_annotations_edited_in_mne_win_over_the_events_they_carried(tmp_path):
    write(tmp_path / "a.fif", events=[Event(10, "marker", {"text": "old"})])
    raw = read_raw(tmp_path / "a.fif")
    raw.annotations.rename({"old": "new"})
    raw.save(tmp_path / "b.fif", verbose="error")
    assert load(tmp_path / "b.fif")[0].events == (Event(10, "marker", {"text": "new"}),)


@pytest.mark.parametrize("share", [0.001, 0.02, 0.5, 0.9, 0.995])
def test_a_file_cut_short_is_refused(foreign, share, capsys):
    os.truncate(foreign, int(foreign.stat().st_size * share))
    with pytest.raises(OpmdError, match="cut short"):
        load(foreign)


def test_the_chains_filter_shows_in_the_info(tmp_path):
    chain = [{"name": "filter", "settings": {"highpass_hz": 2.0, "lowpass_hz": None}}]
    write(tmp_path / "a.fif", details={"Chain": chain})
    info = read_raw(tmp_path / "a.fif").info
    assert (info["highpass"], info["lowpass"]) == (2, 500)


def test_projectors_are_listed_as_applied(tmp_path):
    vector = np.array([[0.6, 0.8, 0, 0, 0, 0, 0, 0]])
    write(tmp_path / "a.fif", projectors=[("hfc", vector)])
    (projector,) = read_raw(tmp_path / "a.fif").info["projs"]
    assert (projector["active"], projector["data"]["col_names"]) == (True, ["CH1", "CH2"])
    assert_allclose(projector["data"]["data"], [[0.6, 0.8]], rtol=1e-6)


def test_writing_a_longer_file_takes_no_more_memory(tmp_path):
    layout, block = Layout((Channel("A"), Channel("B"))), np.zeros((2, 10_000), np.float32)

    def peak(blocks):
        tracemalloc.start()
        with open_writer(tmp_path / "a.fif", layout, 1e3, overwrite=True) as writer:
            for n in range(blocks):
                writer.write(Block(block, n * 10_000))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(40) < peak(4) + 400_000


@pytest.mark.parametrize("days", [0.1, 3, 400])
def test_mne_finds_each_event_and_the_date_however_long_the_daemon_was_up(tmp_path, days):
    first, samples = round(days * 86_400_000), [1, 13, 499]
    events = [Event(first + at, "marker", {"text": "go"}) for at in samples]
    write(tmp_path / "a.fif", first=first, events=events, start_ns=1_700_000_000 * 10**9)
    raw = read_raw(tmp_path / "a.fif")
    assert mne.events_from_annotations(raw, verbose="error")[0][:, 0].tolist() == samples
    assert raw.info["meas_date"].timestamp() == 1.7e9
    raw.crop(0.01).save(tmp_path / "b.fif", verbose="error")
    cropped, _ = load(tmp_path / "b.fif")
    assert (cropped.first, list(cropped.events)) == (first + 10, events[1:])


def test_an_annotation_moved_or_lengthened_in_mne_keeps_its_kind(tmp_path):
    write(tmp_path / "a.fif", first=FIRST, events=EVENTS[2:4])
    raw = read_raw(tmp_path / "a.fif")
    raw.annotations.onset[0] += 0.001
    raw.annotations.duration[1] = 0.03
    raw.save(tmp_path / "b.fif", verbose="error")
    assert load(tmp_path / "b.fif")[0].events == (
        replace(EVENTS[2], sample=FIRST + 22),
        Event(FIRST + 51, "gap", {"samples": 30, "reason": "overrun"}),
    )


@pytest.mark.parametrize("skip", [(0, 1021), (1021, 1500), (300, 400)])
@pytest.mark.filterwarnings("error:invalid value")
def test_a_skip_changes_neither_the_start_nor_the_length(tmp_path, skip):
    event = Event(skip[0], "gap", {"samples": skip[1] - skip[0], "reason": "skip"})
    written = write(tmp_path / "a.fif", data=noise(helmet(), 1500), events=[event])
    recording, data = load(tmp_path / "a.fif")
    assert (recording.first, recording.events) == (0, (event,))
    assert_array_equal(data, written)


@pytest.mark.parametrize("padding", [b"", bytes(40)])
def test_a_whole_file_whose_last_tag_is_open_is_read(foreign, padding):
    whole = load(foreign)[1]
    foreign.write_bytes(foreign.read_bytes()[:-4] + bytes(4) + padding)
    assert_array_equal(load(foreign)[1], whole)


def test_a_file_cut_between_two_buffers_is_refused(foreign):
    content = foreign.read_bytes()
    foreign.write_bytes(content[: content.rindex(struct.pack(">iii", 300, 4, 8000))])
    with pytest.raises(OpmdError, match="cut short"):
        load(foreign)


@pytest.mark.parametrize("by_way_of", ["b.fif", "b_meg.bin"])
def test_the_header_states_no_filter_that_the_eeg_has_not_had(foreign, tmp_path, by_way_of):
    with open_recording(foreign) as recording:
        recording.details = {"Chain": [{"name": "filter", "settings": {"lowpass_hz": 40}}]}
        export_file(recording, tmp_path / by_way_of)
    with open_recording(tmp_path / by_way_of) as recording:
        assert recording.band.high_hz == 40
        export_file(recording, tmp_path / "c.fif")
    raw = read_raw(tmp_path / "c.fif")
    assert (raw.info["lowpass"], raw.get_channel_types()[3]) == (250, "eeg")


def test_a_split_file_is_read_whole_from_its_first_part_alone(tmp_path):
    raw = mne.io.RawArray(np.zeros((2, 200_000)), mne.create_info(2, 1e3, "mag"), verbose="error")
    first, second = raw.save(tmp_path / "a.fif", split_size="2MB", verbose="error")
    whole, _ = load(first)
    assert (whole.samples, whole.warnings) == (200_000, [])
    assert "later part" in load(second)[0].warnings[0]
    second.unlink()
    with pytest.raises(OpmdError, match="cut short"):
        load(first)


@pytest.mark.parametrize("start_ns", [0, 10**18])
@pytest.mark.parametrize("first", range(4_000_001, 4_000_004))
def test_rounding_loses_no_event_at_the_first_or_the_last_sample(tmp_path, first, start_ns):
    events = tuple(Event(first + at, "marker", {"text": "go"}) for at in (0, 499, 500))
    write(tmp_path / "a.fif", rate=6000.0, first=first, events=events, start_ns=start_ns)
    assert load(tmp_path / "a.fif")[0].events == events
