"""The search for a setting: each candidate's chain is run over the same trials, and scored."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.block import Array, Block
from ...core.changes import Calibration, Mask
from ...core.errors import ConfigError, OpmdError, listing, suggest
from ...core.spans import bad_channels, bad_spans, bad_stretches, gaps, is_join, masked_within
from ...dsp.chain.chain import Chain
from ...dsp.chain.spec import ChainSpec
from ...dsp.geometry.covariances import find_geometry
from ...dsp.stages.fsssc.stage import Fsssc
from ...dsp.stages.registry import DEFAULT_CHAIN
from ...dsp.tuning import CandidateScores, TuneSettings, measure, score
from ...pipeline.runner import apply_fixed

log = logging.getLogger(__name__)


def _gamma_obstacle(spec: ChainSpec, calibration: Calibration) -> str | None:
    """Why fsssc.gamma would have no effect, although the stage can run."""
    if Fsssc.name not in calibration.stages:
        return calibration.skipped.get(Fsssc.name, "The calibration lacks it. Calibrate again.")
    if spec.settings_of(Fsssc.name).equation_5:
        return "Equation 5 has no gamma. Turn fsssc.equation_5 off."
    if find_geometry(spec.layout, spec.head) is None:
        return "Its gamma acts only on a lead field: give the positions with --layout."
    return None


class Tunable(NamedTuple):
    """A method's setting that can be tuned, and the values to try: fixed ones, or ranks."""

    setting: str
    values: Sequence[float] = ()
    max_rank: int = 0
    obstacle: Callable[[ChainSpec, Calibration], str | None] = lambda spec, calibration: None


TUNABLE = {
    "ssp": Tunable("rank", max_rank=20),
    "s3p": Tunable("rank", max_rank=10),
    "fsssc": Tunable("gamma", (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0), 0, _gamma_obstacle),
}

_MIN_TRIALS = 20
# Filters ring for about this long after a start, a gap or a change of mask.
_SETTLING_S = 1.0


@dataclass(frozen=True, eq=False)
class Trials:
    """Raw evoked data with its trials. A channel that is mostly bad is masked throughout."""

    raw: Block
    onsets: Array
    """Of the clean, whole trials, from the block's first sample."""
    rows: Array
    """The primaries that are scored."""
    masks: list[Mask]

    def cleaned(self, chain: Chain) -> Array:
        """(scored channels, samples), with zeros in the gaps."""
        return apply_fixed(chain, self.raw, self.masks, self.rows)


def find_trials(
    spec: ChainSpec,
    raw: Block,
    settings: TuneSettings,
    trigger: str | None = None,
    codes: Sequence[int] = (),
) -> Trials:
    """From a block whose events hold its triggers, markers, gaps and bad channels."""
    layout, rate = spec.layout, spec.rate
    onsets = _onsets(raw, trigger, codes)
    always = bad_channels(raw.events, raw.first, raw.stop)
    spans = bad_spans(raw.events, raw.first, raw.stop)
    spans = [span for span in spans if span.channel not in always]
    masks = []
    for sample in sorted({raw.first, *(at for span in spans for at in (span.first, span.stop))}):
        names = always | masked_within(spans, sample, sample + 1)
        rows = tuple(row for row, name in enumerate(layout.names) if name in names)
        masks.append(Mask(sample, rows, rows))
    starts, stops = (onsets + edge * rate for edge in settings.epoch_s)
    whole = stops < raw.stop
    spoilt = [(-math.inf, raw.first), *gaps(raw.events), *((s.first, s.stop) for s in spans)]
    spoilt += [(stretch.first, stretch.stop) for stretch in bad_stretches(raw.events, rate)]
    spoilt += [(event.sample, event.sample) for event in raw.events if is_join(event)]
    for first, stop in spoilt:
        whole &= (stops < first) | (starts > stop + _SETTLING_S * rate)
    if whole.sum() < _MIN_TRIALS:
        raise OpmdError(
            f"Too few trials: {whole.sum()} of {len(onsets)} are whole and clean, and tuning needs "
            f"{_MIN_TRIALS}; hundreds are better. Record longer, or on a running daemon wait "
            "or raise history.seconds."
        )
    scored = [row for row in layout.rows("primary") if layout.names[row] not in always]
    if len(scored) < 3:
        raise OpmdError(f"Only {len(scored)} primaries are good, and tuning needs 3. Check them.")
    log.info("Using %d of %d trials, on %d channels.", whole.sum(), len(onsets), len(scored))
    return Trials(raw, onsets[whole] - raw.first, np.array(scored), masks)


def _onsets(raw: Block, line: str | None, codes: Sequence[int]) -> Array:
    found = [event for event in raw.events if event.kind == "trigger"]
    if not found:
        raise OpmdError(
            "There is no trigger in the data, and tuning needs an evoked response. Record the "
            "stimuli on a trigger line, or check triggers.threshold_v."
        )
    lines = Counter(str(event.fields.get("channel")) for event in found)
    if line is None:
        line = lines.most_common(1)[0][0]
        if len(lines) > 1:
            log.info("Using the triggers of %s. --trigger chooses among %s.", line, listing(lines))
    elif line not in lines:
        raise ConfigError(f"There is no trigger on {line!r}. {suggest(line, lines)}")
    found = [event for event in found if str(event.fields.get("channel")) == line]
    if not (chosen := [e.sample for e in found if not codes or e.fields.get("code") in codes]):
        present = sorted({str(event.fields.get("code")) for event in found})
        raise ConfigError(f"No trigger on {line} has that code. Choose from: {listing(present)}.")
    return np.unique(chosen)


@dataclass(frozen=True, eq=False)
class Tuning:
    """The scores of one method's candidate values, and the choice among them."""

    method: str
    values: Sequence[float]
    scores: CandidateScores

    @property
    def setting(self) -> str:
        return TUNABLE[self.method].setting

    @property
    def choice(self) -> float:
        return self.values[self.scores.best]

    def lines(self) -> Iterator[str]:
        key, scores = f"{self.method}.{self.setting}", self.scores
        yield f"{key:>11}  signal F_B   noise F_N   F_all"
        rows = zip(self.values, scores.signal, scores.noise, scores.overall, strict=True)
        for value, signal, noise, overall in rows:
            mark = "  <- chosen" if value == self.choice else ""
            yield f"{value:>11g}{signal:>12.4g}{noise:>12.5g}{overall:>8.3f}{mark}"


def candidates(
    spec: ChainSpec, method: str, channels: int, max_rank: int | None
) -> dict[float, ChainSpec]:
    """By value, the user's chain if it has the method, and else the method's usual one."""
    tunable, settings = TUNABLE[method], spec.settings_of(method)
    if method not in spec.names:
        spec = replace(spec, stages=None if method in DEFAULT_CHAIN else ("filter", method))
    specs = {}
    for value in tunable.values or range(1, min(max_rank or tunable.max_rank, channels - 1) + 1):
        changed = settings.model_copy(update={tunable.setting: value})
        specs[value] = replace(spec, settings={**spec.settings, method: changed})
    return specs


def methods_of(named: str | None, stages: Sequence[str] | None) -> list[str]:
    """Those that the user named, or those of the user's chain, or all."""
    if named is None:
        return [name for name in TUNABLE if name in (stages or ())] or [*TUNABLE]
    methods = [name.strip().lower() for name in named.split(",")]
    for name in methods:
        if name not in TUNABLE:
            raise ConfigError(f"opmd tune has no method {name!r}. {suggest(name, TUNABLE)}")
    return [*dict.fromkeys(methods)]


def tune(
    spec: ChainSpec,
    calibration: Calibration,
    trials: Trials,
    settings: TuneSettings,
    methods: Sequence[str],
    max_rank: int | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> list[Tuning]:
    """A method that cannot run is left out with a warning, unless none can."""
    by_method, reasons = {}, []
    for method in methods:
        specs = candidates(spec, method, len(trials.rows), max_rank)
        if reason := _obstacle(specs[max(specs)], method, calibration):
            reasons.append(reason)
        else:
            by_method[method] = specs
    if not by_method:
        raise OpmdError(reasons[0])
    for reason in reasons:
        log.warning("Warning: %s", reason)
    untreated = trials.cleaned(Chain(replace(spec, stages=("filter",)), "clean"))
    before = measure(untreated, spec.rate, trials.onsets, settings)
    tunings, done = [], 0
    for method, specs in by_method.items():
        after = []
        for candidate in specs.values():
            cleaned = trials.cleaned(Chain(candidate, "clean", calibration))
            after.append(measure(cleaned, spec.rate, trials.onsets, settings))
            progress((done := done + 1) / sum(map(len, by_method.values())))
        tunings.append(Tuning(method, [*specs], score(before, after, settings.weight)))
    silent = [tuning.method for tuning in tunings if not tuning.scores.signal.any()]
    complaint = (
        f"With {listing(silent)}, no response stands out from the baseline in "
        f"{len(trials.onsets)} trials. Check --window and --band, or record more trials."
    )
    if len(silent) == len(tunings):
        raise OpmdError(complaint)
    if silent:
        log.warning("Warning: %s", complaint)
    return [tuning for tuning in tunings if tuning.method not in silent]


def _obstacle(spec: ChainSpec, method: str, calibration: Calibration) -> str | None:
    try:
        reason = Chain(spec, "clean", calibration).skipped().get(method)
    except ConfigError as error:
        return str(error)
    reason = TUNABLE[method].obstacle(spec, calibration) or reason
    return reason and f"The stage {method} cannot be tuned. {reason}"
