import re
from dataclasses import replace

import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.spec import ChainSpec
from opmd.formats.readers import open_recording
from opmd.formats.writers import open_writer
from opmd.offline.report.calibration_drift import compare
from opmd.offline.report.data import gather
from opmd.offline.report.findings import changes_since, needing_attention
from opmd.offline.report.page import write_report
from opmd.offline.report.spectral_summary import average_trials, summarize_spectra
from opmd.pipeline.config.schema import load_config

HOSTILE = "<script>$\\x{$"
SETTINGS = SimulatorSettings(rig="paper")
LAYOUT = Simulation(SETTINGS).layout


def write(path, data, layout=LAYOUT, events=(), rate=500):
    with open_writer(path, layout, rate) as writer:
        writer.write(Block(data, 0))
        writer.add_events(events)
    return path


def quietly(_):
    pass


@pytest.fixture(scope="module")
def parts():
    return Simulation(SETTINGS).next(15_000)


def test_a_recorded_run_gets_every_figure_and_its_troubles_come_first(tmp_path, parts):
    layout = Layout((replace(LAYOUT.channels[0], name=HOSTILE), *LAYOUT.channels[1:]))
    raw = parts.data.copy()
    raw[0, 3000:3025] = np.nan
    line = {"low_hz": 59, "high_hz": 61, "source": "outside", "origin": "live"}
    events = [
        Event(100, "marker", {"text": HOSTILE}),
        Event(500, "model", {"origin": "live", "removing": [line]}),
        Event(9000, "gap", {"samples": 250, "reason": "test"}),
    ]
    write(tmp_path / "run-01_clean_meg.bin", parts.brain + parts.noise, layout, events)
    path = write(tmp_path / "run-01_raw_meg.bin", raw, layout, events)
    sentences = write_report(path, tmp_path / "page.html")
    assert sentences[0].startswith("250 samples (0.5 s) were lost, the first at 18.0 s")
    assert sentences[1].startswith(f"Bad channels: {HOSTILE} (non-finite")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    titles = [
        "What needs attention",
        "Traces",
        "Spectra",
        "Shielding",
        "Spectrograms",
        "Covariance",
    ]
    titles += ["Evoked: TRIG, code 1", "What was removed when", "Timeline", "Gaps", "Markers"]
    assert [title for title in titles if title not in page] == []
    assert HOSTILE not in page
    assert not re.search(r"<(script|img|link)[^>]*(src|href)=.https?:", page)


def test_spectra_covariance_and_averages_are_true_to_scale(tmp_path, parts):
    data = parts.brain.copy()
    data[:2] = 20e-15 * np.sqrt(250) * np.random.default_rng(0).standard_normal((2, 15_000))
    data[1, 5000:6000] = 5e-9
    data[-1] = parts.data[-1]
    with open_recording(write(tmp_path / "x_meg.bin", data)) as recording:
        report = gather(recording, None, load_config(), quietly)
        summary = summarize_spectra(report, quietly)
        evoked = average_trials(report, report.triggers()["TRIG, code 1"])
    np.testing.assert_allclose(summary.floor[0, :2], 20, rtol=0.05)
    np.testing.assert_allclose(np.diag(summary.covariance[0])[:2], 20**2 * 98, rtol=0.1)
    peak = np.linalg.norm(evoked.average[0], axis=0).argmax()
    assert evoked.times[peak] == pytest.approx(0.1, abs=0.005)


def test_the_comparison_names_a_new_line_and_a_noisier_sensor_and_nothing_else(tmp_path):
    empty = SETTINGS.empty_room()
    calibration = fit_calibration(
        ChainSpec(LAYOUT, 500), Simulation(empty.empty_room()).next(15_000).data
    )
    changed = Simulation(SimulatorSettings(rig="paper", scene="empty", lines=[44])).next(10_000)
    changed.data[2] += 1.5 * changed.noise[2]

    def changes(name, data):
        with open_recording(write(tmp_path / f"{name}_meg.bin", data)) as recording:
            return changes_since(
                compare(gather(recording, None, load_config(), quietly), calibration)
            )

    assert changes("same", Simulation(empty).next(10_000).data) == []
    noisier, line = changes("changed", changed.data)
    assert re.findall(r"S\d\d-Z", noisier) == ["S03-Z"]
    assert "at 44 Hz" in line


def test_a_recording_of_dead_channels_says_so(tmp_path):
    path = write(tmp_path / "x_meg.bin", np.full((len(LAYOUT), 1000), np.nan))
    assert "No channel was good" in " ".join(write_report(path, tmp_path / "page.html"))


def test_files_that_are_no_pair_are_refused_and_nothing_is_written(tmp_path, parts):
    raw = write(tmp_path / "a_meg.bin", parts.data)
    other = write(tmp_path / "b_meg.bin", parts.data, rate=1000)
    with pytest.raises(OpmdError, match="are not a pair"):
        write_report(raw, tmp_path / "page.html", other)
    assert not (tmp_path / "page.html").exists()


def test_the_inverted_channels_of_a_real_array_need_attention(real_data):
    with open_recording(real_data / "cerca" / "cerca_raw.fif") as recording:
        report = gather(recording, None, load_config(), quietly)
        (sentence,) = needing_attention(report, summarize_spectra(report, quietly))
    assert "inverted" in sentence
