"""The page in a real browser, against a real daemon. All tests share one tab."""

import json
import re
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from support.commands import wait_for
from support.daemon import daemon
from support.viewer import CHROMIUM, chromium, viewer

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")

PATIENCE_MS = 90_000
RATE = 500
TONE_PT = 20
HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A 10 Hz tone on every channel, and a response 100 ms after each trigger on the first."""
    import mne

    time = np.arange(30 * RATE) / RATE
    field = np.random.default_rng(0).standard_normal((4, len(time))) * 15e-15 * (RATE / 2) ** 0.5
    field += TONE_PT * 1e-12 * np.sin(2 * np.pi * 10 * time)
    line = np.zeros_like(time)
    # 0.75 s apart, so the tone's sign alternates from trial to trial.
    for onset in np.arange(0.5, 29.9, 0.75):
        line[round(onset * RATE) :][:10] = 5
        field[0] += 100e-12 * np.exp(-0.5 * ((time - onset - 0.1) / 0.01) ** 2)
    info = mne.create_info(["CH1", "CH12", "CH2", HOSTILE, "TRIG"], RATE, ["mag"] * 4 + ["stim"])
    path = tmp_path_factory.mktemp("viewer") / "tone_raw.fif"
    mne.io.RawArray(np.vstack((field, line)), info, verbose=False).save(path, verbose=False)
    return path


@pytest.fixture(scope="module")
def lab(recording, tmp_path_factory):
    expect.set_options(timeout=PATIENCE_MS)
    with ExitStack() as stack:
        lab = SimpleNamespace(folder=tmp_path_factory.mktemp("runs"), faults=[])
        lab.daemon = stack.enter_context(daemon("--replay", recording, "--loop"))
        lab.viewer = stack.enter_context(viewer(lab.daemon.address, lab.folder))
        browser = stack.enter_context(chromium())
        lab.page = page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.set_default_timeout(PATIENCE_MS)
        lab.urls = []
        page.on("pageerror", lambda error: lab.faults.append(error))
        page.on("dialog", lambda dialog: lab.faults.append(dialog.message))
        page.on("console", lambda line: line.type == "error" and lab.faults.append(line.text))
        page.on("request", lambda request: lab.urls.append(request.url))
        page.goto(f"{lab.viewer.url}#removed")
        expect(page.locator("#fact-connection")).to_have_text("Connected")
        yield lab


@pytest.fixture
def page(lab):
    yield lab.page
    lab.page.click("nav [data-view=removed]")  # The view that costs least while others run.
    assert lab.faults == []
    assert [url for url in lab.urls if not url.startswith((lab.viewer.url, "data:", "blob:"))] == []


def picture(page):
    return page.eval_on_selector("#traces-canvas", "canvas => canvas.toDataURL()")


def newest(page):
    return int(page.get_attribute("#traces-canvas", "data-sample") or 0)


def pixels_in(page, colour):
    """How many pixels of the traces are close to one of the theme's colours."""
    count = """(canvas, name) => {
      const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`);
      const ink = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
      const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
      let found = 0;
      for (let at = 0; at < data.length; at += 4)
        found += ink.every((value, part) => Math.abs(data[at + part] - value) < 20);
      return found;
    }"""
    return page.eval_on_selector("#traces-canvas", count, colour)


def plotted(page, plot, index):
    return page.eval_on_selector(plot, f"plot => plot.data?.[{index}]")


def test_traces_move_until_they_are_paused(page, lab):
    page.keyboard.press("2")
    wait_for(lambda: min(pixels_in(page, "raw"), pixels_in(page, "cleaned")) > 1000)
    before, sample = picture(page), newest(page)
    wait_for(lambda: newest(page) > sample)
    assert picture(page) != before

    page.keyboard.press("Space")
    page.keyboard.press("ArrowLeft")
    later = lab.daemon.request("status")["sample"] + 2 * RATE
    wait_for(lambda: lab.daemon.request("status")["sample"] > later)
    assert newest(page) < later - 2 * RATE
    page.keyboard.press("Space")
    wait_for(lambda: newest(page) > later - 2 * RATE)


def test_a_whole_name_chooses_only_that_channel(page):
    page.keyboard.press("2")
    for text, shown in (("CH1", "1–1 of 1"), ("ch", "1–3 of 3"), ("z", "No such"), ("", "of 4")):
        page.fill("#traces-filter", text)
        expect(page.locator("#traces-page")).to_contain_text(shown)


def test_a_tone_peaks_at_its_frequency_and_height(page):
    page.keyboard.press("3")
    raw = wait_for(lambda: plotted(page, "#spectrum-plot", 0))
    top = np.argmax(raw["y"])
    assert raw["x"][top] == 10
    # The tone's RMS, over the root of the 0.75 Hz noise bandwidth of a 2 s Hann window.
    assert raw["y"][top] == pytest.approx(1000 * TONE_PT / (2 * 0.75) ** 0.5, rel=0.02)
    assert wait_for(lambda: plotted(page, "#spectrogram-plot", 0))["type"] == "heatmap"


def test_the_evoked_peak_is_at_100_ms_and_large_trials_are_rejected(page):
    page.keyboard.press("6")
    expect(page.locator("#evoked-count")).to_have_text(re.compile(r"^([4-9]|\d\d+) trials"))
    for bold in (1, 3):
        curve = wait_for(lambda bold=bold: plotted(page, "#evoked-plot", bold))
        assert curve["x"][np.argmax(curve["y"])] == pytest.approx(100, abs=4)
    page.fill("#evoked-reject", "50")
    page.keyboard.press("Enter")
    expect(page.locator("#evoked-count")).to_have_text(re.compile(r"^0 trials, [1-9]"))
    page.fill("#evoked-reject", "")
    page.keyboard.press("Enter")
    expect(page.locator("#evoked-count")).to_contain_text("0 rejected")


def test_a_marker_reaches_the_daemon_and_the_traces_as_text(page, lab):
    page.keyboard.press("2")
    page.select_option("#traces-seconds", "60")
    page.keyboard.press("m")
    page.keyboard.type(HOSTILE)
    page.keyboard.press("Enter")
    expect(page.locator("#toast")).to_contain_text(HOSTILE)
    markers = lab.daemon.request("events", kind="marker")["events"]
    assert [marker["text"] for marker in markers] == [HOSTILE]
    wait_for(lambda: pixels_in(page, "marker") > 200)
    page.select_option("#traces-seconds", "5")


def test_a_channel_is_marked_and_unmarked_in_the_table(page, lab):
    page.keyboard.press("4")
    row = page.locator("#sensors-rows tr", has_text=HOSTILE)
    row.click()
    page.keyboard.press("b")
    expect(row).to_contain_text("bad: operator")
    expect(page.locator("#verdict-sensors")).to_contain_text(f"1 of 4 bad{HOSTILE}")
    assert lab.daemon.request("status")["bad"] == [HOSTILE]
    page.keyboard.press("b")
    expect(page.locator("#verdict-sensors")).to_contain_text("All 4 good")
    page.keyboard.press("Escape")


def test_the_theme_changes_with_a_key(page):
    ground = "getComputedStyle(document.documentElement).backgroundColor"
    before = page.evaluate(ground)
    page.keyboard.press("t")
    assert page.evaluate(ground) != before


def test_a_recording_outlives_the_viewer_that_began_it(page, lab, tmp_path):
    page.keyboard.press("5")
    with viewer(lab.daemon.address, tmp_path) as other:
        tab = page.context.browser.new_page()
        tab.route("**/plotly.js", lambda route: route.fulfill(body=""))  # Not used in this view.
        tab.goto(f"{other.url}#removed")
        tab.click("#record")
        tab.fill("[name=subject]", "--p 01")
        tab.keyboard.press("Enter")
        expect(tab.locator("#verdict-recording")).to_contain_text("REC")
        tab.close()
    samples = tmp_path / "run-01_clean_meg.bin"
    wait_for(samples.exists)  # The first block of `clean` comes after that of `raw`.
    size = samples.stat().st_size
    wait_for(lambda: samples.stat().st_size > size)

    expect(page.locator("#verdict-recording")).to_contain_text(re.compile(r"REC \d\d:\d\d.*B free"))
    page.keyboard.press("r")
    page.click("#stop-dialog [type=submit]")
    expect(page.locator("#verdict-recording")).to_contain_text("Not recording")
    sidecar = json.loads((tmp_path / "run-01_clean_meg.json").read_text(encoding="utf-8"))
    assert "--p 01" in sidecar.values()


def test_a_calibration_amid_triggers_is_asked_about_and_can_be_cancelled(page, lab):
    def start():
        page.click("#calibrate")
        page.keyboard.press("Enter")
        expect(page.locator("#subject-dialog")).to_be_visible()

    seen = lab.daemon.request("status")["sample"] + 3 * RATE
    wait_for(lambda: lab.daemon.request("status")["sample"] > seen)
    start()
    expect(page.locator("#subject-doubts")).to_contain_text(re.compile(r"\d+ triggers"))
    page.keyboard.press("Enter")
    expect(page.locator("#subject-dialog")).to_be_hidden()
    assert lab.daemon.request("status")["calibrating"] is None
    start()
    page.click("#subject-dialog [type=submit]")
    expect(page.locator("#calibrate")).to_have_text("Cancel calibration")
    page.click("#calibrate")
    expect(page.locator("#toast")).to_contain_text("cancelled")
    assert lab.daemon.request("status")["calibrating"]["cancelled"]


def test_a_recorder_that_cannot_write_is_an_alarm(page, lab):
    lab.folder.rmdir()
    lab.folder.touch()
    page.keyboard.press("r")
    page.keyboard.press("Enter")
    expect(page.locator("#verdict-recording")).to_contain_text("Recording failed")
    expect(page.locator("#warnings")).to_contain_text(lab.folder.name)


def test_the_page_recovers_on_another_rig_and_calibrates_it(page, lab):
    """Last, since it ends the daemon that the others share."""
    lab.daemon.process.kill()
    expect(page.locator("#lost")).to_contain_text("Daemon lost")
    expect(page.locator("#verdict-sensors")).to_contain_text("Unknown")
    expect(page.locator("#calibrate")).to_be_disabled()

    address = lab.daemon.address
    with daemon("--simulate", "paper", "--set", "simulate.scene=empty", address=address) as new:
        expect(page.locator("#lost")).to_be_hidden()
        page.keyboard.press("c")
        page.fill("[name=seconds]", "20")
        page.keyboard.press("Enter")
        expect(page.locator("#verdict-cleaning")).to_contain_text(re.compile(r"\d+ s left"))
        expect(page.locator("#fact-calibration")).to_contain_text("s old")
        assert new.request("status")["calibration"]["seconds"] == pytest.approx(20)
        mains = page.locator("#removed-list li", has_text="60 Hz").first
        expect(mains.locator(".sensor")).to_have_count(7)
        page.keyboard.press("1")
        expect(page.locator("#sensors-map .sensor")).to_have_count(10)
        wait_for(lambda: pixels_in(page, "cleaned") > 1000)
        page.click("#calibrate")
        page.click("#calibrate-undo")
        expect(page.locator("#fact-calibration")).to_have_text("none")
