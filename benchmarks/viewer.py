"""The viewer's frame rate and memory at 192 channels, and what a frozen tab does to another.

    python benchmarks/viewer.py [--minutes 10]

A daemon, the viewer and headless Chromium (without a GPU) all run on this machine. A frame counts
only if it shows newer samples than the one before.
"""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from playwright.sync_api import Browser, Page

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.daemon import daemon
from support.viewer import chromium, viewer

TARGET_FPS = 20
MAX_GROWTH = 1.10
MIN_RATE_RATIO = 0.85
FILL_S = 20

COUNT_FRAMES = """() => {
  const canvas = document.querySelector("#traces-canvas");
  let shown;
  window.frames_drawn = 0;
  new MutationObserver(() => {
    if (canvas.dataset.sample !== shown) window.frames_drawn++;
    shown = canvas.dataset.sample;
  }).observe(canvas, { attributeFilter: ["data-sample"] });
}"""


def open_tab(browser: Browser, url: str, view: str) -> Page:
    """Raw above clean, with every channel of both on the screen."""
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    page.goto(f"{url}#{view}")
    page.wait_for_selector("#traces-canvas[data-sample]")
    page.select_option("#traces-rows", "all")
    page.get_by_text("1–192 of 192").wait_for()
    page.evaluate(COUNT_FRAMES)
    return page


def frame_rate(page: Page, seconds: float) -> float:
    reading = "[window.frames_drawn, performance.now()]"
    frames, began = page.evaluate(reading)
    time.sleep(seconds)
    more, ended = page.evaluate(reading)
    return 1000 * (more - frames) / (ended - began)


def memory_mb(page: Page, server: psutil.Process) -> dict[str, float]:
    session = page.context.new_cdp_session(page)
    session.send("HeapProfiler.collectGarbage")
    heap = session.send("Runtime.getHeapUsage")["usedSize"]
    session.detach()
    tabs = []
    for child in psutil.Process().children(True):
        with suppress(psutil.NoSuchProcess):  # A tab that was closed may be on its way out.
            if "--type=renderer" in " ".join(child.cmdline()):
                tabs.append(child.memory_info().rss)
    return {
        "script heap": heap / 1e6,
        "tab": max(tabs) / 1e6,
        "server": server.memory_info().rss / 1e6,
    }


def report(title: str, figure: str, met: bool) -> bool:
    print(f"{title:<34} {figure:<36} {'met' if met else 'MISSED'}", flush=True)
    return met


def measure(browser: Browser, url: str, server: psutil.Process, minutes: float) -> list[bool]:
    span_s = min(15.0, 10 * minutes)
    page = open_tab(browser, url, "traces")
    time.sleep(min(FILL_S, 2 * span_s))
    met = []
    for mode in ("butterfly", "stacked"):
        page.select_option("#traces-mode", mode)
        alone = frame_rate(page, span_s)
        met.append(report(f"Traces, {mode}", f"{alone:.1f} frames/s", alone >= TARGET_FPS))

    frozen = open_tab(browser, url, "overview")
    debugger = frozen.context.new_cdp_session(frozen)
    debugger.send("Debugger.enable")
    debugger.send("Debugger.pause")
    beside = frame_rate(page, span_s)
    figure = f"{beside:.1f} frames/s"
    met.append(report("The same beside a frozen tab", figure, beside >= MIN_RATE_RATIO * alone))
    frozen.context.close()

    page.click("nav [data-view=overview]")
    rates, memories = [], []
    for _ in range(10):
        rates.append(frame_rate(page, 6 * minutes))
        memories.append(memory_mb(page, server))
    figure = f"{statistics.mean(rates):.1f} frames/s, worst tenth {min(rates):.1f}"
    met.append(report(f"Overview for {minutes:g} min", figure, min(rates) >= TARGET_FPS))
    for part in memories[0]:
        early, late = (
            statistics.median(m[part] for m in ms) for ms in (memories[1:4], memories[7:])
        )
        figure = f"{early:.1f} MB early, {late:.1f} MB late"
        met.append(report(f"Memory, {part}", figure, late <= MAX_GROWTH * early))
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=10.0, help="length of the long run")
    parser.add_argument("--stages", help="the daemon's chain, if not the default")
    options = parser.parse_args()
    chain = ("--stages", options.stages) if options.stages else ()
    with (
        tempfile.TemporaryDirectory() as folder,
        daemon("--simulate", "triaxial:64", *chain) as running,
        viewer(running.address, folder) as served,
        chromium() as browser,
    ):
        met = measure(browser, served.url, psutil.Process(served.process.pid), options.minutes)
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
