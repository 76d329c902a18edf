"""FSSSC on data that are slow, fast, short, few, or were filtered or projected before."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.dsp.chain.spec import ChainSpec
from opmd.dsp.geometry.head import Head
from opmd.dsp.geometry.helmet import Helmet
from opmd.dsp.numerics.floor import measure_floor
from support.chains import run
from support.scenes import Scene, resampled

RATE = 250.0
WORN = {"worn": True, "heartbeat_bpm": 0, "rubs_per_minute": 0}


@pytest.fixture(scope="module")
def scene():
    return Scene("dual:16", 16, calibrated=False, down=4, **WORN)


@pytest.fixture(scope="module")
def empty():
    room = SimulatorSettings(rig="dual:16", **WORN).empty_room()
    return resampled(Simulation(room).next(20000).data, 4)


def cleaned(layout, rate, data, room, stream="clean"):
    """The output, and the notes."""
    spec = ChainSpec(layout, rate)
    chain = Chain(spec, stream, None if room is None else fit_calibration(spec, room))
    return run(chain, data, learn=True), " ".join(chain.describe()[-1]["notes"])


def size(data, rate, start_s=8):
    """RMS of the 32 primaries at 3-30 Hz."""
    band = signal.butter(4, (3, 30), "band", fs=rate, output="sos")
    return signal.sosfiltfilt(band, data[:32])[:, round(start_s * rate) : -round(rate)].std()


def excess(scene, output, through=lambda x: x, rate=RATE):
    """What is not the brain's in the output, over the sensors' own noise."""
    brain, noise = (through(scene.filtered(x)) for x in (scene.parts.brain, scene.parts.noise))
    return size(output - brain, rate) / size(noise, rate)


def low_passed(data):
    taps = signal.firwin(101, 45, fs=RATE)
    return signal.filtfilt(taps, 1, data)


def projected(data, layout):
    uniform = np.zeros((len(data), 3))
    uniform[layout.field_rows] = Helmet(layout, Head()).orientations
    return data - uniform @ np.linalg.lstsq(uniform, data)[0]


@pytest.mark.parametrize(
    ("where", "stream"), [("run", "clean"), ("run", "fast"), ("room", "clean"), ("both", "clean")]
)
@pytest.mark.parametrize("how", ["low-passed", "projectors"])
def test_processed_data_are_cleaned_and_the_user_is_told(scene, empty, how, where, stream):
    process = low_passed if how == "low-passed" else lambda x: projected(x, scene.layout)
    through = (lambda x: x) if where == "room" else process
    data, room = through(scene.parts.data), empty if where == "run" else process(empty)
    output, notes = cleaned(scene.layout, RATE, data, room, stream)
    assert excess(scene, output, through) < (
        1.85 if how == "projectors" and where != "room" else 1.37
    )
    assert size(output[:, :1500], RATE, 1) < size(data[:, :1500], RATE, 1)
    assert (how in notes) == ((how, where) != ("low-passed", "run"))


@pytest.mark.parametrize(("up", "down"), [(9, 25), (24, 1)])
def test_it_works_from_90_hz_to_6_khz(scene, empty, up, down):
    def through(data):
        return signal.resample_poly(data, up, down, axis=1, padtype="line")

    rate = RATE * up / down
    output, _ = cleaned(scene.layout, rate, through(scene.parts.data), through(empty[:, :2500]))
    assert excess(scene, output, through, rate) < 1.31


def test_four_seconds_of_empty_room_serve(empty):
    layout = Simulation(SimulatorSettings(rig="dual:16", **WORN)).layout
    output, _ = cleaned(layout, RATE, empty[:, 1000:2000], empty[:, :1000])
    assert size(output, RATE, 1) < size(empty[:, 1000:2000], RATE, 1) / 75


def test_with_no_geometry_it_says_so_and_spares_what_the_empty_room_lacked(scene, empty):
    channels = (replace(c, position=None, orientation=None) for c in scene.layout.channels)
    tone = np.zeros_like(empty)
    tone[:32] = np.outer(np.hanning(32), 2e-12 * np.sin(2 * np.pi * 85 / RATE * np.arange(5000)))
    layout = Layout(tuple(channels))
    (plus, notes), (minus, _) = (cleaned(layout, RATE, empty + s * tone, empty) for s in (1, -1))
    assert "Without the sensors' geometry" in notes
    assert size(plus, RATE) < size(empty, RATE) / 10
    assert np.std(plus - minus) / 2 > 0.8 * tone.std()


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_three_placed_channels_are_enough(scene, empty, stream):
    layout = Layout(scene.layout.channels[:6:2])
    output, _ = cleaned(layout, RATE, empty[:6:2], empty[:6:2], stream)
    assert size(output, RATE) < size(empty[:6:2], RATE) / 17


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_silence_stays_silence(scene, stream):
    data = np.zeros((len(scene.layout), 2500))
    assert not cleaned(scene.layout, RATE, data, None, stream)[0].any()


def test_the_floor_leaves_out_what_channels_share():
    rng = np.random.default_rng(0)
    levels, frames = rng.uniform(1, 2, 24), (126, 24, 30)

    def white(shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    shared = 40 * rng.standard_normal((24, 3)) @ white((126, 3, 30))
    floor = measure_floor(levels[:, None] * white(frames) + shared, np.ones(24, bool), 1, RATE)
    np.testing.assert_allclose(floor.levels, levels, rtol=0.15)
    assert not floor.projected.size
