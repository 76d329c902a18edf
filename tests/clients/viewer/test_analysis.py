"""What the viewer's server computes, on signals whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram

from opmd.clients.viewer.buffers import RunBuffers
from opmd.clients.viewer.helmet import helmet_map
from opmd.clients.viewer.spectra import Spectra, density
from opmd.clients.viewer.traces import extremes, new_columns
from opmd.core.block import Block
from opmd.core.events import Event
from opmd.core.layout import Channel, Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings

RATE = 1000.0
LAYOUT = Layout(tuple(Channel(name) for name in ("CH1", "CH12", "CH2")))
PT = 1e-12


def buffers_with(raw, clean, events=(), delay=0.0):
    streams = {
        name: {**LAYOUT.to_map(), "rate": RATE, "delay": late}
        for name, late in (("raw", 0.0), ("clean", delay))
    }
    buffers = RunBuffers({"run": "a", "streams": streams})
    for name, data in (("clean", clean), ("raw", raw)):
        buffers.process(name, Block(data, 0, events=tuple(events)))
    return buffers


def noise(seconds, ft=15.0):
    """White, at `ft` fT/√Hz."""
    shape = (len(LAYOUT), round(seconds * RATE))
    return np.random.default_rng(0).standard_normal(shape) * ft * 1e-15 * np.sqrt(RATE / 2)


def trigger(sample, code=1):
    return Event(sample, "trigger", {"channel": "TRIG", "code": code})


@given(st.floats(0.1, 40), st.integers(1, 150))
def test_no_spike_vanishes_at_any_time_base(width, at):
    data = np.zeros((1, 400), np.float32)
    data[0, [at, at + 100]] = 1, -1
    edges = np.arange(0, 390, width)
    found = extremes(data, edges)[:, 0]
    assert (found[:, 1].max(), found[:, 0].min()) == (1, -1)
    assert abs(edges[found[:, 1].argmax()] - at) <= width + 1e-6


def test_streams_are_aligned_by_sample_although_one_is_late():
    raw = np.zeros((3, 5000))
    raw[1, 3333] = PT
    buffers = buffers_with(raw, raw[:, :4250], delay=1.0)
    reply = new_columns(buffers, ["raw", "clean"], ["CH12"], 4.0, 500)
    assert reply["stop"] == 999
    for found in reply["extremes"]:
        assert reply["stop"] - 500 + found[:, 0, 1].argmax() == 3333 // 4


def test_new_columns_continue_the_picture_that_a_page_has():
    data = noise(3)
    buffers = buffers_with(data, data)
    whole = new_columns(buffers, ["raw"], LAYOUT.names, 2.7, 600)
    earlier = new_columns(buffers, ["raw"], LAYOUT.names, 2.7, 600, until=2000)
    added = new_columns(buffers, ["raw"], LAYOUT.names, 2.7, 600, after=earlier["stop"])
    assert len(added["extremes"][0]) == whole["stop"] - earlier["stop"] > 0
    joined = np.concatenate((earlier["extremes"][0], added["extremes"][0]))[-600:]
    np.testing.assert_allclose(joined, whole["extremes"][0], atol=1e-18)


def test_a_gap_is_blank_and_events_are_drawn_once_in_their_streams():
    buffers = buffers_with(noise(1), noise(1), [trigger(400, 7)])
    gap = Event(1000, "gap", {"samples": 500})
    burst = Event(1700, "burst", {"samples": 50, "stream": "clean"})
    buffers.process("raw", Block(noise(1), 1500, events=(gap,)))
    buffers.process("clean", Block(noise(1), 1500, events=(gap, burst)))
    reply = new_columns(buffers, ["raw"], ["CH1"], 10.0, 249)
    assert np.flatnonzero(np.isnan(reply["extremes"][0][:, 0, 0])).tolist() == [*range(100, 149)]
    drawn = [(mark["sample"], mark["label"], mark["stream"]) for mark in reply["marks"]]
    assert drawn == [(400, "7", None), (1000, "gap", None), (1700, "burst", "clean")]


def test_the_density_is_scipys_even_on_a_large_drifting_field():
    data = (noise(2) + 1e-9 + np.linspace(0, 1e-10, 2000)).astype(np.float32)
    expected = periodogram(data.astype(float) * 1e15, RATE, "hann", detrend="linear")[1]
    np.testing.assert_allclose(
        density(data, RATE)[:, 1:-1] ** 0.5, expected[:, 1:-1] ** 0.5, atol=0.05
    )


def test_the_floor_and_the_shielding_ignore_bad_and_non_finite_channels():
    raw = noise(10)
    raw[0, ::100] = np.nan
    raw[1] *= 1000
    spectra = Spectra(buffers_with(raw, raw / 10))
    found = spectra.spectrum("clean", None, 200, bad=["CH12"])
    assert found["floor"] == pytest.approx(15, rel=0.08)
    np.testing.assert_allclose(found["shielding_db"], 20, atol=0.01)
    np.testing.assert_allclose(spectra.noise()["raw"], [np.nan, 15000, 15], rtol=0.08)


def test_the_spectrogram_shows_when_a_line_began():
    raw = noise(20)
    raw[2, 15000:] += PT * np.sin(2 * np.pi * 30 * np.arange(5000) / RATE)
    found = Spectra(buffers_with(raw, raw)).spectrogram("raw", "CH2", 100)
    loud = np.array(found["levels"])[:, found["hz"] == 30][:, 0] > 2
    assert found["seconds"][loud].tolist() == [-4.5, -3.5, -2.5, -1.5, -0.5]


def test_the_cleaned_trial_decides_on_rejection_for_both_averages():
    clean = np.zeros((3, 6000))
    clean[0, [1100, 2100, 3100, 4100]] = PT
    clean[1, 2300] = 9 * PT
    events = (trigger(1000), trigger(2000), trigger(3000), trigger(4000, code=2))
    buffers = buffers_with(clean[:, :1], clean[:, :1])
    buffers.evoked.restart(reject=5 * PT)
    for name, data in (("raw", 100 * clean), ("clean", clean)):
        buffers.process(name, Block(data[:, 1:], 1, events=events))
    found = buffers.evoked.summary("TRIG = 1", "CH1", smooth=False)
    assert found["conditions"] == ["TRIG = 1", "TRIG = 2"]
    assert (found["trials"], found["rejected"]) == (2, 1)
    assert (found["peak"]["ms"], found["peak"]["size"] / PT) == pytest.approx((100, 1))
    assert np.max(found["averages"][0]["channels"]) / PT == pytest.approx(100)
    assert buffers.evoked.summary("TRIG = 1", "CH1", smooth=True)["peak"]["ms"] == 100


@pytest.mark.parametrize("rig", ["paper", "card32", "wholehead", "triaxial:64"])
def test_the_map_holds_each_field_channel_once_inside_the_circle(rig):
    layout = Simulation(SimulatorSettings(rig=rig, scene="empty")).layout
    found = helmet_map(layout)
    names = [name for site in found["sites"] for name in site["channels"]] + found["others"]
    assert sorted(names) == sorted(layout.names[row] for row in layout.field_rows)
    points = np.array([(site["x"], site["y"]) for site in found["sites"]])
    assert np.linalg.norm(points, axis=1).max() + found["radius"] <= 1
    assert len(np.unique(points.round(2), axis=0)) == len(points)


def test_the_map_has_the_nose_up_and_the_left_ear_left_in_any_frame():
    # Here x is forward and y is left, as in the frames of CTF and OptiTrack users.
    places = {"front": (9, 0, 0), "back": (-9, 0, 0), "left": (0, 9, 0), "right": (0, -9, 0)}
    places["top"] = (0, 0, 9)
    channels = tuple(
        Channel(name, position=tuple(np.divide(at, 100)), orientation=(0, 0, 1))
        for name, at in places.items()
    )
    fiducials = {"nasion": (0.1, 0, 0), "lpa": (0, 0.08, 0), "rpa": (0, -0.08, 0)}
    found = helmet_map(Layout(channels, fiducials))
    sides = {site["channels"][0]: (round(site["x"]), round(site["y"])) for site in found["sites"]}
    assert found["oriented"]
    assert (sides["front"], sides["left"], sides["top"]) == ((0, 1), (-1, 0), (0, 0))


def test_there_is_no_map_without_geometry():
    assert helmet_map(LAYOUT) is None
