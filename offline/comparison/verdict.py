"""The conclusion of a comparison, as a table and sentences."""

import math
from collections.abc import Iterator

from ...core.text import printable
from .excerpt import MIN_TRIALS
from .methods import OPMD, UNTREATED
from .results import Figures, MethodScore

# Smaller differences are not called a win. They were chosen by judgement.
_NOISE_FACTOR, _LOCALISATION_MM, _LOCALISATION_FACTOR = 1.03, 2.0, 1.3
_SNR_DB, _DISTORTION, _MARKED_SHARE = 1.0, 0.05, 0.02
# Below this agreement between its halves, an average is mostly noise.
_MIN_AGREEMENT = 0.3


def ranking(figures: Figures) -> list[MethodScore]:
    """From the least effective noise to the most."""
    return sorted(figures.methods.values(), key=_effective)


def recommended(figures: Figures) -> MethodScore:
    """The first of the ranking, or no cleaning at all if that is about as good."""
    best, untreated = ranking(figures)[0], figures.methods[UNTREATED]
    return untreated if _effective(untreated) <= _NOISE_FACTOR * _effective(best) else best


def _effective(score: MethodScore) -> float:
    return score.effective_noise_ft or math.inf


def table(figures: Figures) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. A measure that could not be taken has no column."""
    ranked = ranking(figures)
    columns = {
        "Method": [s.name for s in ranked],
        "Setting": [s.setting for s in ranked],
        "Effective noise (fT)": [_number(s.effective_noise_ft) for s in ranked],
        "Noise left (fT)": [_number(s.noise_ft) for s in ranked],
        "Brain kept": [f"{s.kept:.0%}" for s in ranked],
        "Distortion": [f"{s.distortion:.2f}" for s in ranked],
        "Dipole error (mm)": [_number(s.localisation_mm, ".1f") for s in ranked],
        "Evoked SNR (dB)": [_number(s.evoked and s.evoked.snr_db, ".1f") for s in ranked],
        "Halves agree": [_number(s.evoked and s.evoked.agreement, ".2f") for s in ranked],
        "Trials lost": [_trials_lost(s) for s in ranked],
        "Time marked": [f"{s.marked_share:.1%}" if not s.evoked else "-" for s in ranked],
    }
    shown = {title: cells for title, cells in columns.items() if {*cells} != {"-"}}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]


def band_table(figures: Figures) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the noise that is left in each band."""
    ranked = ranking(figures)
    rows = [[s.name, *map(_number, s.bands_ft_per_root_hz.values())] for s in ranked]
    return ["fT/√Hz", *(f"{band} Hz" for band in ranked[0].bands_ft_per_root_hz)], rows


def _number(value: float | None, form: str | None = None) -> str:
    return "-" if value is None else format(value, form or (",.0f" if value >= 100 else ".3g"))


def _trials_lost(score: MethodScore) -> str:
    evoked = score.evoked
    return f"{evoked.trials_lost} of {evoked.trials + evoked.trials_lost}" if evoked else "-"


def scope(figures: Figures) -> Iterator[str]:
    """What was compared, and what could not be."""
    facts, any_score = figures.facts, figures.methods[UNTREATED]
    start_s, (low_hz, high_hz) = facts["start_s"], facts["band_hz"]
    room = f"{facts['empty_room_s']:.0f} s of" if facts["empty_room_s"] else "no"
    yield (
        f"Compared on {start_s:.0f}-{start_s + facts['compared_s']:.0f} s of "
        f"{facts['recording_s']:.0f} s, less the first {facts['settling_s']:.0f} for settling: "
        f"{facts['scored_primaries']} of {facts['primaries']} primaries, "
        f"{low_hz:g}-{high_hz:g} Hz, {room} empty room."
    )
    if facts["added"] != "dipoles":
        yield (
            "No head can be placed among these sensors, so random patterns stand in for the brain, "
            "and nothing is localised. With their positions (--layout), dipoles are used."
        )
    elif any_score.localisation_mm is None:
        yield "The array is too small to localise a dipole."
    if not any_score.evoked:
        yield f"No evoked response is scored: no trigger or marker comes {MIN_TRIALS} times there."
    else:
        yield f"The evoked response is that to {printable(figures.onset_name)}."
        if not any(_has_response(score) for score in figures.methods.values()):
            yield "After no method do its halves agree, so its figures show only noise."
    for name, reason in figures.skipped.items():
        yield f"{name} was not run. {reason}"


def _has_response(score: MethodScore) -> bool:
    return bool(score.evoked and (score.evoked.agreement or 0) >= _MIN_AGREEMENT)


def conclusion(figures: Figures) -> Iterator[str]:
    """The recommendation, and each measure by which another method beats it."""
    best = recommended(figures)
    others = [score for score in ranking(figures) if score is not best]
    if not others:
        yield "No method can run on this recording as it is, so there is nothing to recommend."
        return
    if best.name == UNTREATED:
        yield "Recommended: the filter alone. On this file no method does clearly better."
    else:
        ratio = _effective(others[0]) / _effective(best)
        margin = f"{ratio:.1f} times" if ratio >= 2 else f"{ratio - 1:.0%} over"
        lead = f"The effective noise of the next, {others[0].name}, is {margin} its own."
        if ratio <= _NOISE_FACTOR:
            lead = f"{others[0].name} is about as good."
        yield f"Recommended: {best.name} ({best.setting}). {lead}"
    ours = figures.methods.get(OPMD)
    if ours and _effective(ours) > _NOISE_FACTOR * _effective(best):
        yield f"On this file {best.name} is better than opmd's chain."
    yield from _exceptions(best, others)


def _exceptions(best: MethodScore, others: list[MethodScore]) -> Iterator[str]:
    if (own_mm := best.localisation_mm) is not None:
        rival = min(others, key=lambda score: score.localisation_mm or 0)
        mm = rival.localisation_mm or 0
        if own_mm > max(mm + _LOCALISATION_MM, mm * _LOCALISATION_FACTOR):
            yield f"But {rival.name} localises better: {mm:.1f} mm against {own_mm:.1f}."
    snrs_db = {s.name: s.evoked.snr_db or 0 for s in others if s.evoked and _has_response(s)}
    if snrs_db and best.evoked:
        name, own_db = max(snrs_db, key=snrs_db.__getitem__), best.evoked.snr_db or 0
        if snrs_db[name] > own_db + _SNR_DB:
            yield (
                f"But {name} gives the clearer evoked response: {snrs_db[name]:.1f} dB against "
                f"{own_db:.1f}. An artifact of the stimulus would also count as a response."
            )
    near = [score for score in others if _effective(score) < 2 * _effective(best)]
    rival = min(near, key=lambda score: score.distortion, default=best)
    if rival.distortion < best.distortion - _DISTORTION:
        yield (
            f"But {rival.name} changes the brain's signal less, by {rival.distortion:.2f} against "
            f"{best.distortion:.2f}, with {rival.noise_ft / best.noise_ft:.1f} times the noise."
        )
    if best.marked_share > _MARKED_SHARE:
        yield f"{best.name} marks {best.marked_share:.0%} of the time as bad, which costs trials."


def how_to_apply(figures: Figures) -> tuple[str, str]:
    """A sentence with the command that cleans as recommended, and any TOML that it names."""
    configuration = recommended(figures).configuration
    command = "opmd clean RECORDING -o clean_raw.fif"
    command += " --calibration EMPTY_ROOM" * bool(figures.facts["empty_room_s"])
    command += f" {figures.read_flags}" * bool(figures.read_flags)
    if configuration:
        return f"Save this as chain.toml, and run: {command} --config chain.toml", configuration
    return f"It needs no configuration. Run: {command}", ""


def as_text(figures: Figures) -> str:
    """All of the above, for a terminal."""
    parts = [
        "\n".join(scope(figures)),
        _aligned(*table(figures), 2),
        _aligned(*band_table(figures), 1),
    ]
    parts.append("\n".join(conclusion(figures)))
    if len(figures.methods) > 1:
        parts += filter(None, (part.strip() for part in how_to_apply(figures)))
    return "\n\n".join(parts)


def _aligned(header: list[str], rows: list[list[str]], text_columns: int) -> str:
    """Titles of several words take two lines, so that the table fits a terminal."""
    titles = [title.split(" ", 1) if text_columns > 1 else [title] for title in header]
    height = max(map(len, titles))
    lines = [*zip(*([""] * (height - len(title)) + title for title in titles), strict=True), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if at < text_columns else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
