"""Random recordings, from every format that is read through every one that is written."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.events import Event
from opmd.core.layout import Channel
from opmd.core.spans import bad_spans
from opmd.formats.bids.dataset import Labels, open_dataset
from opmd.formats.export import export_file
from opmd.formats.readers import open_recording
from opmd.formats.recording import Recording
from opmd.offline.cleaning import clean_file
from opmd.offline.reading import triggers_of
from opmd.pipeline.config.schema import load_config
from support.files import cmeg_bytes, helmet, load, lvm_file, lvm_segment, noise, write, write_tdms

WRITERS = ("FIL", "FIF", "BIDS")
SAMPLES = 300
TEXTS = st.text(st.sampled_from("aB1 =-'\"\\,;:/é雪\t"), min_size=1, max_size=6).filter(str.strip)


@st.composite
def recordings(draw):
    layout = helmet(draw(st.integers(2, 5)))
    name = draw(st.sampled_from(["=A", "a b", "Ø:1", "-1", "a_name_longer_than_fifteen"]))
    channels = (replace(layout.channels[0], name=name), *layout.channels[1:])
    layout = replace(layout, channels=(*channels, Channel("code", "trigger", "")))
    data = noise(layout, SAMPLES, draw(st.integers(0, 99))).astype(float)
    data[-1] = np.repeat([0, draw(st.sampled_from([5, -3, 2**24 + 1, 2**40 + 1])), 0], 100)
    rate = draw(st.sampled_from([375.0, 1000.0, 1e8 / 99_999, 6000.0]))
    first = draw(st.sampled_from([0, 7, 4_000_001, 2**31 + 5, 10**11]))
    at = st.integers(first, first + SAMPLES - 41)
    mask = {"channel": "CH2", "bad": True, "reason": "railed"}
    events = [
        Event(first, "channel", {"channel": name, "bad": True, "reason": "operator"}),
        Event(masked := draw(at), "channel", mask),
        Event(masked + 30, "channel", mask | {"bad": False}),
        Event(draw(at), "gap", {"samples": 9, "reason": draw(st.sampled_from(["skip", "lost"]))}),
        Event(draw(at), "marker", {"text": "BAD_x", "duration_s": 20 / rate, "channels": [name]}),
        Event(draw(at), "trigger", {"channel": "code", "code": int(data[-1, 100])}),
        *(Event(draw(at), "marker", {"text": text}) for text in draw(st.lists(TEXTS, max_size=3))),
    ]
    years = draw(st.sampled_from([None, -70, -46, 0.001, 55, 75]))
    return Recording(
        None,
        "memory",
        layout,
        rate,
        SAMPLES,
        lambda offset, samples: data[:, offset : offset + samples],
        np.ones(len(layout)),
        first=first,
        start_ns=0 if years is None else round(years * 31_557_600e6 + 123_456) * 1000,
        line_hz=draw(st.sampled_from([None, 50.0])),
        events=tuple(sorted(events, key=lambda event: event.sample)),
    )


def written(recording, format, folder):
    if format == "BIDS":
        pytest.importorskip("mne_bids")
        with open_dataset(folder / "set") as dataset:
            return dataset.add(replace(recording, path=folder), Labels("1", task="a"))
    export_file(recording, path := folder / ("a.fif" if format == "FIF" else "a_meg.bin"))
    return path


def assert_same(copy, original):
    for name in ("rate", "first", "samples", "line_hz"):
        assert getattr(copy, name) == getattr(original, name), name
    assert abs(copy.start_ns - original.start_ns) <= 1000
    assert labels(copy) == labels(original)
    assert_allclose(copy.layout.positions, original.layout.positions, atol=1e-7)
    assert_allclose(copy.layout.orientations, original.layout.orientations, atol=1e-6)
    for name, point in original.layout.fiducials.items():
        assert_allclose(copy.layout.fiducials[name], point, atol=1e-7)
    values = [each.read(each.first, each.samples) for each in (copy, original)]
    assert_allclose(*values, rtol=1e-7)
    assert_array_equal(values[0][-1], values[1][-1])


def labels(recording):
    """The events, the bad spans and the channels. Events at one sample have no order."""
    return (
        sorted(str(sorted(event.to_map().items())) for event in recording.events),
        sorted(span[1:] for span in bad_spans(recording.events, recording.first, recording.stop)),
        [(channel.name, channel.kind, channel.unit) for channel in recording.layout.channels],
    )


@pytest.mark.parametrize(("one", "other"), list(product(WRITERS, repeat=2)))
@settings(max_examples=5, phases=[Phase.generate])
@given(original=recordings())
def test_a_recording_comes_back_from_any_two_formats(tmp_path_factory, one, other, original):
    with open_recording(written(original, one, tmp_path_factory.mktemp("one"))) as copy:
        assert_same(copy, original)
        path = written(copy, other, tmp_path_factory.mktemp("other"))
    with open_recording(path) as copy:
        assert_same(copy, original)


def vendors_file(format, folder, pico, codes):
    if format == "TDMS":
        step = {"wf_increment": 0.001}
        segment = {"X1": (pico, step | {"unit_string": "pT"}), "Trigger": (codes, step)}
        return write_tdms(folder / "a.tdms", segment)
    if format == "cMEG":
        (folder / "a_SessionInfo.txt").write_text(
            "OPM Gain: 1x\nSensor Names: X1, Trigger", "utf-8"
        )
        (folder / "a.cMEG").write_bytes(cmeg_bytes(np.array([pico * 2.7e-3, codes]), rate=1000))
        return folder / "a.cMEG"
    text = lvm_file(lvm_segment({"X1": "pT", "Trigger": ""}, [pico, codes], 1000))
    if format == "CSV":
        text = "time,X1 (pT),Trigger\n" + text.partition("Comment\n")[2].replace("\t", ",")
    (path := folder / f"a.{format.lower()}").write_text(text, "utf-8")
    return path


@pytest.mark.parametrize(
    ("source", "target"), list(product(["CSV", "LVM", "TDMS", "cMEG"], WRITERS))
)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 99))
def test_a_vendors_file_keeps_its_samples_and_codes(tmp_path_factory, source, target, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("vendor")
    pico, codes = random.normal(size=SAMPLES).round(6), np.zeros(SAMPLES, np.int64)
    sent = {50: 3, 120: int(random.integers(2**25, 2**31)) | 1, 200: -7}
    for sample, code in sent.items():
        codes[sample : sample + 10] = code
    with (
        open_recording(vendors_file(source, folder, pico, codes)) as original,
        open_recording(written(original, target, tmp_path_factory.mktemp("copy"))) as copy,
    ):
        assert_same(copy, original)
        assert_allclose(copy.read(0, SAMPLES), [pico * 1e-12, codes], rtol=1e-6)
        assert {e.sample: e.fields["code"] for e in triggers_of(copy, load_config())} == sent


@pytest.mark.parametrize("name", ["b.fif", "b_meg.bin"])
def test_cleaning_leaves_a_wide_code_as_it_was(tmp_path, name):
    data = noise(helmet(), 1500).astype(float)
    data[8] = np.repeat([0, 2**31 + 1, 0], 500)
    write(tmp_path / "a.fif", data=data, double=True)
    clean_file(tmp_path / "a.fif", tmp_path / name, load_config(stages="filter"))
    assert_array_equal(load(tmp_path / name)[1][8], data[8])
