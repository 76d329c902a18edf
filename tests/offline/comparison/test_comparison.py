import json
import tomllib
from dataclasses import replace

import mne
import numpy as np
import pytest

from opmd import offline
from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.dsp.geometry.head import Head
from opmd.formats.readers import open_raw
from opmd.offline.comparison import measures, verdict
from opmd.offline.comparison.excerpt import read_excerpt
from opmd.offline.comparison.passes import Output
from opmd.offline.comparison.probes import PlacedHead, Probes
from opmd.pipeline.config.schema import load_config
from support.commands import opmd
from support.raws import RATE, simulated
from support.viewer import CHROMIUM, chromium

mne.set_log_level("error")
# The first test also pays for the comparison that they share.
pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def raw():
    raw = simulated(22, worn=True)
    raw.info["bads"] = [raw.ch_names[5]]
    return raw.set_meas_date(1.7e9)


@pytest.fixture(scope="module")
def empty():
    return simulated(12, worn=True, scene="empty", seed=1)


@pytest.fixture(scope="module")
def comparison(raw, empty):
    return offline.compare(raw, empty_room=empty)


def test_each_method_that_the_array_allows_is_scored(comparison):
    figures = comparison.to_dict()
    methods = figures["methods"]
    assert set(methods) == {"untreated", "opmd", "regression", "HFC", "SSP", "S3P"}
    assert "57 primaries" in figures["skipped"]["AMM"]
    assert figures["scored_primaries"] == 27
    assert (methods["untreated"]["kept"], methods["untreated"]["distortion"]) == (1, 0)
    assert (comparison.recommended, comparison.configuration) == ("opmd", "")
    ours, untreated = methods["opmd"], methods["untreated"]
    assert ours["noise_ft"] < untreated["noise_ft"] / 10
    assert ours["kept"] > 0.85
    assert ours["localisation_mm"] < 10
    assert ours["evoked"]["snr_db"] > untreated["evoked"]["snr_db"]


def test_the_figures_of_hfc_are_those_of_mnes_projection(raw, comparison):
    score = comparison.to_dict()["methods"]["HFC"]
    order = tomllib.loads(score["configuration"])["hfc"]["order"]
    assert score["setting"] == f"order {order}"
    good = raw.copy().pick("mag", exclude="bads")
    projectors = mne.preprocessing.compute_proj_hfc(good.info, order, accuracy="point")
    basis = np.linalg.qr(np.vstack([p["data"]["data"] for p in projectors]).T)[0]
    matrix = np.eye(27) - basis @ basis.T
    excerpt = read_excerpt(open_raw(raw), load_config(), 120)
    probes = Probes(excerpt, PlacedHead.inside(excerpt.layout, Head()))
    fields = probes.patterns[excerpt.rows]
    expected = (fields * (matrix @ fields)).sum(axis=0) / (fields**2).sum(axis=0)
    assert np.allclose([source["kept"] for source in score["sources"]], expected, atol=0.01)
    assert score["distortion"] ** 2 == pytest.approx(1 - score["kept"], abs=0.01)
    filtered = offline.clean(raw, stages="filter").pick("mag", exclude="bads")
    filtered.filter(2, 100, method="iir")
    left = matrix @ filtered.get_data(tmin=8.8, tmax=21)
    assert score["noise_ft"] == pytest.approx(1e15 * left.std(), rel=0.02)


def test_the_json_has_no_names_or_dates(raw, comparison):
    text = comparison.to_json()
    assert not [name for name in (*raw.ch_names, "2023-", "Raw") if name in text]
    assert len(text) < 60_000
    figures = comparison._figures
    named = '[head]\nforward = "jo-fwd.fif"\n[physio]\necg = "JO"\n[fsssc]\ngamma = 5\n'
    methods = {"opmd": replace(figures.methods["opmd"], configuration=named)}
    sent = replace(figures, methods=methods).to_dict()["methods"]["opmd"]["configuration"]
    assert tomllib.loads(sent) == {"fsssc": {"gamma": 5}, "physio": {}}


def test_another_method_that_does_better_is_named(comparison):
    figures = comparison._figures
    ours = figures.methods["opmd"]
    quieter = replace(figures.methods["SSP"], effective_noise_ft=ours.effective_noise_ft / 2)
    text = verdict.as_text(replace(figures, methods=figures.methods | {"SSP": quieter}))
    assert "On this file SSP is better than opmd's chain." in text
    assert text.endswith(quieter.configuration.strip())
    lost = replace(ours, localisation_mm=50.0)
    text = verdict.as_text(replace(figures, methods=figures.methods | {"opmd": lost}))
    assert "localises better" in text


def test_trials_under_a_methods_marks_are_lost_and_those_that_the_file_marks_are_not(raw):
    raw = raw.copy().drop_channels("TRIG")
    raw.set_annotations(mne.Annotations(np.arange(9, 20.5, 0.5), 0, "tone"))
    raw.annotations.append(10.05, 0.2, "BAD_cough")
    excerpt = read_excerpt(open_raw(raw), load_config(), 120)
    data = np.random.default_rng(0).standard_normal((27, raw.n_times))
    burst = Event(round(15.1 * RATE), "burst", {"samples": RATE // 2})
    score, *_ = measures.evoked(excerpt, Output(data, [burst], {}))
    assert (excerpt.onset_name, score.trials, score.trials_lost) == ("tone", 20, 2)
    assert abs(score.agreement) < 0.15
    assert abs(score.snr_db) < 1.5


def test_a_short_or_cleaned_recording_is_refused_with_the_reason(raw):
    with pytest.raises(OpmdError, match=r"has 5 s\. A comparison needs 20 s"):
        offline.compare(raw.copy().crop(0, 5, include_tmax=False))
    with pytest.raises(OpmdError, match="cleaned already"):
        offline.compare(offline.clean(raw, stages="filter"))


def test_the_command_compares_a_small_array_with_no_positions(tmp_path, raw, empty):
    for name, whole in (("a", raw), ("room", empty)):
        info = mne.create_info(whole.ch_names[:4], RATE, "mag")
        mne.io.RawArray(whole.get_data()[:4], info).save(tmp_path / f"{name}_raw.fif")
    done = opmd("compare", "a_raw.fif", "--empty-room", "room_raw.fif", "--json", cwd=tmp_path)
    figures = json.loads(done.stdout)
    assert figures["added"] == "random patterns"
    assert set(figures["skipped"]) == {"regression", "HFC", "AMM"}
    assert figures["methods"]["SSP"]["localisation_mm"] is None
    assert (tmp_path / "a_raw_comparison.html").exists()


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_the_page_needs_nothing_else_and_shows_users_text_as_text(tmp_path, comparison):
    name = "<b>Jo's</b> & $x$"
    hostile = type(comparison)(replace(comparison._figures, onset_name=name), name)
    hostile.save(path := tmp_path / "page.html")
    with chromium() as browser:
        page, asked = browser.new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(path.as_uri())
        widths = page.eval_on_selector_all("figure img", "all => all.map(i => i.naturalWidth)")
        title, text = page.title(), page.inner_text("body")
    assert [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
    assert len(widths) == 4
    assert min(widths) > 500
    assert name in title
    assert f"{name}. Each line" in text
    assert f"that to {name}." in text
    assert "Recommended: opmd" in text
