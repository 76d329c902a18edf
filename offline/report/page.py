"""The report's HTML page: its findings, figures and tables, assembled with `mne.Report`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import ConfigError
from ...dsp.geometry.axes import describe_askew
from ...formats.readers import open_recording
from ...formats.recording import ReadOptions
from ...formats.store.calibration import load_calibration
from ...formats.store.output import refuse_existing, staged
from ...formats.store.run_paths import RunPaths
from ...pipeline.config.schema import Config
from .askew import find_askew
from .calibration_drift import Comparison, compare
from .data import ReportData, gather
from .findings import changes_since, in_brief, needing_attention
from .markup import Cells, bullets, html_table
from .spectral_summary import EVOKED_BAND_HZ, SpectralSummary, average_trials, summarize_spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_TRIGGER_CODES = 6


def write_report(
    recording: Path,
    output: Path,
    cleaned: Path | None = None,
    calibration: Path | None = None,
    options: ReadOptions | None = None,
    config: Config | None = None,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> list[str]:
    """Write the page, and return its opening sentences. `options` apply to `recording` alone.

    The raw stream of a recorded run is paired with its clean one unless `cleaned` is given.
    `config` sets how a file is inspected for the bad channels and triggers that it does not list.
    """
    from mne import Report, use_log_level

    if output.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"A report is a web page, so end {output} in .html.")
    refuse_existing(output, overwrite)
    earlier = load_calibration(calibration) if calibration else None
    run = RunPaths.of(recording)
    if not cleaned and run and recording == run.stream("raw") and run.stream("clean").exists():
        cleaned = run.stream("clean")
    with ExitStack() as stack:
        stack.enter_context(use_log_level("error"))
        # A channel that was never good is NaN throughout, and is drawn as a blank.
        stack.enter_context(np.errstate(divide="ignore", invalid="ignore"))
        raw = stack.enter_context(open_recording(recording, options))
        other = stack.enter_context(open_recording(cleaned)) if cleaned else None
        report = gather(raw, other, config or Config(), lambda done: progress(0.3 * done))
        comparison = compare(report, earlier) if earlier else None
        summary = summarize_spectra(report, lambda done: progress(0.3 + 0.4 * done))
        changes = changes_since(comparison) if comparison else []
        askew = find_askew(report)
        attention = changes + needing_attention(report, summary)
        attention += [describe_askew(askew)] if askew else []
        attention = attention or ["Nothing needs attention."]
        brief = in_brief(report, summary)
        if askew == []:
            brief.append("The room's fields show no channel that is far from its layout.")
        if comparison and not changes:
            brief.append("The room and the sensors are as they were in the calibration.")

        page = Report(title=f"opmd report: {recording.name}", image_format="png")
        page.add_html(bullets(attention), "What needs attention", tags="summary")
        files = [f"{label}: {each.path.name}" for label, each in report.recordings.items()]
        page.add_html(bullets([*files, *brief]), "In brief", tags="summary")
        for title, figure, caption in _figures(report, summary, comparison):
            if figure:
                page.add_figure(figure, title, caption=caption, tags="figure")
        for title, header, rows in _tables(report, askew or []):
            if rows:
                page.add_html(html_table(header, rows), title, tags="table")
        with staged(output, overwrite) as draft:
            page.save(draft, open_browser=False)
    return attention + brief


def _figures(
    report: ReportData, summary: SpectralSummary, comparison: Comparison | None
) -> Iterator[tuple[str, "Figure | None", str]]:
    """The title, figure and caption of each plot. A figure is None if there is nothing to draw."""
    from . import head_plot, spectral_plots, time_plots

    if comparison:
        caption = "A peak that is left in the blue curve is new since the calibration."
        figure = spectral_plots.against_calibration(comparison)
        yield "The room against the calibration", figure, caption
        floors = {"In the calibration": comparison.floor_then, "Now": comparison.floor_now}
        figure = spectral_plots.floors(comparison.names, floors)
        yield "The sensors against the calibration", figure, "Each sensor's noise at 100-200 Hz."
    yield "Sensors on the head", *head_plot.sensors_on_head(report.main.layout)
    yield "Traces", time_plots.traces(report), "Each trace is shown about its own mean."
    if summary.measured.any():
        caption = "Each faint line is a channel. Gaps and masked spans are left out."
        yield "Spectra", spectral_plots.spectra(report, summary), caption
        floors = dict(zip(report.recordings, summary.floor, strict=True))
        caption = "The median of the spectrum over 20-100 Hz, which narrow peaks do not affect."
        figure = spectral_plots.floors([*report.layout.names], floors)
        yield "Noise of each channel", figure, caption
        if len(report.recordings) > 1:
            caption = "Raw over cleaned. Blue was removed, red was added, grey was masked."
            yield "Shielding", spectral_plots.shielding(report, summary), caption
        caption = "The RMS over the good channels. Grey is a gap."
        yield "Spectrograms", spectral_plots.spectrograms(report, summary), caption
        caption = "Interference is shared by many channels; sensor noise lies on the diagonal."
        yield "Covariance", spectral_plots.covariances(report, summary), caption
    for name, onsets in list(report.triggers().items())[:_MAX_TRIGGER_CODES]:
        if evoked := average_trials(report, onsets):
            band = "-".join(f"{edge:g}" for edge in EVOKED_BAND_HZ)
            caption = f"The average of {evoked.trials} trials, {band} Hz with zero phase."
            yield f"Evoked: {name}", time_plots.evoked_response(report, evoked), caption
    caption = "The strongest interference in each model that FSSSC learnt from this recording."
    yield "What was removed when", time_plots.removed(report), caption
    yield "Timeline", time_plots.timeline(report), "Events, and channels while they were masked."


def _tables(
    report: ReportData, askew: list[dict[str, Any]]
) -> Iterator[tuple[str, Sequence[str], Cells]]:
    """The title, header and rows of each table."""

    def at(sample: int) -> str:
        return f"{report.seconds(sample):.3f}"

    rows = [(s.channel, s.event.fields.get("reason"), at(s.first), at(s.stop)) for s in report.bad]
    yield "Bad channels", ("Channel", "Reason", "From (s)", "To (s)"), rows
    rows = [
        (e["channel"], e["degrees"], e["gain"], "yes" if e["inverted"] else "no") for e in askew
    ]
    yield "Channels that differ from the layout", ("Channel", "Angle (°)", "Gain", "Inverted"), rows
    gaps = report.of_kind("gap")
    rows = [(at(gap.sample), gap.fields.get("samples"), gap.fields.get("reason")) for gap in gaps]
    yield "Gaps", ("At (s)", "Samples", "Reason"), rows
    markers = report.of_kind("marker")
    yield "Markers", ("At (s)", "Text"), [(at(e.sample), e.fields.get("text")) for e in markers]
