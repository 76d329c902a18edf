import re
from dataclasses import replace
from types import SimpleNamespace

import mne
import pytest

from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.plausibility import plausibility_warnings
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions


@pytest.fixture(scope="module")
def simulated():
    simulation = Simulation(SimulatorSettings(rig="card32"))
    return simulation.layout, simulation.next(8000).data.astype(float)


def warnings(layout, data, rate=1000.0, band=(0, float("inf"))):
    stated = SimpleNamespace(layout=layout, rate=rate, band=band, excerpt=lambda _: data)
    return plausibility_warnings(stated)


def test_a_healthy_recording_gets_no_warning(simulated):
    assert warnings(*simulated) == []


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_wrong_prefix_shows_in_the_noise_floor(simulated, factor):
    (warning,) = warnings(simulated[0], simulated[1] * factor)
    assert "--unit" in warning


@pytest.mark.parametrize("band", [(0, 40), (1, 15), (150, 300)])
def test_a_stated_filter_is_not_taken_for_a_wrong_unit(simulated, band):
    layout, data = simulated
    filtered = mne.filter.filter_data(data, 1000, band[0] or None, band[1], verbose="error")
    assert not any("--unit" in warning for warning in warnings(layout, filtered, band=band))
    assert any("--unit" in warning for warning in warnings(layout, filtered * 1e-6, band=band))


def test_inverted_channels_are_named(simulated):
    layout, data = simulated[0], simulated[1].copy()
    data[[2, 17]] *= -1
    (warning,) = warnings(layout, data)
    assert f"geometry: {layout.names[2]}, {layout.names[17]}." in warning


def test_positions_in_the_wrong_unit_are_noticed(simulated):
    layout, data = simulated
    far = [
        replace(c, position=c.position and tuple(1e3 * x for x in c.position))
        for c in layout.channels
    ]
    assert "unit of the positions" in warnings(replace(layout, channels=tuple(far)), data)[0]


def test_the_nine_inverted_cerca_channels_are_found(real_data):
    with open_recording(real_data / "cerca/cerca_meg.bin") as recording:
        (warning,) = plausibility_warnings(recording)
    expected = ["BG", "BK", "CH", "CM", "D4", "D5", "L5", "LH", "LN"]
    assert sorted(re.findall(r"\w\w-[YZ]", warning)) == [f"{name}-Y" for name in expected]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("fil-hfc/hfc1_meg.bin", {}, []),
        ("squid/test_2s.sqd", {}, []),
        ("quspin-bench/first.csv", {"unit": "pT", "rate": 1000}, []),
        ("quspin-bench/first.csv", {"unit": "pT"}, ["--rate"]),
        ("quspin-bench/first.csv", {"unit": "nT", "rate": 1000}, ["--unit"]),
        ("quspin-bench/first.csv", {"unit": "fT", "rate": 1000}, ["--unit"]),
    ],
)
def test_real_files_get_a_warning_only_when_the_claim_is_wrong(real_data, name, options, expected):
    with open_recording(real_data / name, ReadOptions(**options)) as recording:
        assert re.findall(r"--\w+", " ".join(plausibility_warnings(recording))) == expected
