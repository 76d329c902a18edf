"""The page of a comparison: one HTML file that needs no other, assembled with `mne.Report`."""

from html import escape
from pathlib import Path

from ...core.errors import ConfigError
from ...formats.store.output import refuse_existing, staged
from ..report.markup import bullets, html_table
from . import verdict
from .methods import UNTREATED
from .results import Figures

_MEANINGS = {
    "Effective noise (fT)": "The noise left over the brain kept. Methods are ranked by it.",
    "Noise left (fT)": "The RMS of all that is left, the subject's own brain signal included.",
    "Brain kept": "The share of the added sources' field that came through.",
    "Distortion": "How much that field was changed, over its size. 0 is not at all.",
    "Dipole error (mm)": "The median distance from an added dipole to its fit.",
    "Evoked SNR (dB)": "Your average response, over the difference of its odd and even trials.",
    "Halves agree": "The correlation between the averages of the odd and the even trials.",
    "Trials lost": "Those that the method itself marks as bad.",
    "Time marked": "The share of the time that the method itself marks as bad.",
}


def check_page_name(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"A comparison is a web page, so end {path} in .html.")
    refuse_existing(path, overwrite)


def write_page(figures: Figures, path: Path, name: str, overwrite: bool = False) -> None:
    """`name` is the recording's, for the title."""
    from mne import Report, use_log_level

    from . import plots

    check_page_name(path, overwrite)
    header, rows = verdict.table(figures)
    advice = bullets(verdict.conclusion(figures))
    if len(figures.methods) > 1:
        command, configuration = map(escape, verdict.how_to_apply(figures))
        advice += f"<p>{command}</p><pre>{configuration}</pre>"
    meanings = bullets(f"{title}: {_MEANINGS[title]}" for title in header if title in _MEANINGS)
    with use_log_level("error"):
        page = Report(title=f"opmd compare: {name}", image_format="png")
        page.add_html(advice, "Recommendation", tags="summary")
        page.add_html(html_table(header, rows) + meanings, "All methods", tags="summary")
        page.add_html(bullets(verdict.scope(figures)), "What was compared", tags="summary")
        caption = "The RMS over the channels. A method that removes brain signal also looks quiet."
        page.add_figure(plots.spectra(figures), "Noise left", caption=caption, tags="figure")
        page.add_html(html_table(*verdict.band_table(figures)), "Noise by band", tags="table")
        figure = plots.by_source(figures, lambda source: 100 * source.kept, "Kept (%)")
        caption = "Each dot is a source added to your recording. Depth is from the nearest sensor."
        page.add_figure(figure, "Brain kept", caption=caption, tags="figure")
        if figures.methods[UNTREATED].localisation_mm is not None:
            figure = plots.by_source(figures, lambda s: s.localisation_mm or 0, "Error (mm)")
            caption = "Dipole fits. Each method has a lead field that is corrected for it."
            page.add_figure(figure, "Localisation", caption=caption, tags="figure")
        if figures.evoked_ft:
            caption = f"{figures.onset_name}. Each line is a channel. Each panel has its own scale."
            figure = plots.evoked_responses(figures)
            page.add_figure(figure, "Your evoked response", caption=caption, tags="figure")
        with staged(path, overwrite) as draft:
            page.save(draft, open_browser=False)
