"""The steps of a comparison, in order."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import tomli_w

from ...core.changes import Calibration
from ...core.errors import ConfigError
from ...dsp.chain.calibration import match_calibration
from ...dsp.chain.chain import Chain
from ...dsp.chain.spec import ChainSpec
from ...dsp.plausibility import warn_if_implausible
from ...dsp.stages import s3p
from ...formats.recording import Recording
from ...pipeline.chain_status import ChainStatus
from ...pipeline.config.schema import Config, chain_spec_for
from . import measures
from .excerpt import Excerpt, read_excerpt
from .methods import OPMD, UNTREATED, Candidate, candidates
from .passes import Output, run_pass
from .probes import PlacedHead, Probes
from .results import Figures, MethodScore, SourceScore

log = logging.getLogger(__name__)

# Sources are added to this much of the excerpt, and settings are chosen on it.
_PROBED_S = 60.0
# A harsher setting must lower the effective noise by this factor. Chosen by judgement.
_WORTHWHILE = 1.03
# For the progress bar: about how much longer a pass takes with a learner.
_LEARNER_COST = 15


class ComparisonRun:
    """A comparison of methods on one recording. Making it reads the data; `run` does the work."""

    def __init__(self, recording: Recording, config: Config, seconds: float) -> None:
        if "filter" not in config.chain:
            raise ConfigError("Every method is compared behind `filter`. Add it to --stages.")
        excerpt = read_excerpt(recording, config, seconds)
        warn_if_implausible(recording)
        self._config = config
        given = chain_spec_for(config, excerpt.layout, excerpt.rate).head
        placed = excerpt.rows[excerpt.layout.placed[excerpt.rows]]
        head = PlacedHead.inside(excerpt.layout, given) if len(placed) else None
        # No dipole's field is known at a sensor with no position.
        self._excerpt = replace(excerpt, rows=placed) if head else excerpt
        self._head, self._length_s = head, recording.samples / recording.rate

    def room_config(self) -> Config:
        """The configuration to calibrate with. A large array gets SSP and S3P only on request."""
        config, layout = self._config, self._excerpt.layout
        if len(layout.field_rows) <= s3p.CHEAP_CHANNELS:
            return config
        chain = config.stages or [name for name in config.chain if name != "gradiometer"]
        return config.model_copy(update={"stages": tuple(dict.fromkeys((*chain, "ssp", "s3p")))})

    def run(
        self, calibration: Calibration | None, progress: Callable[[float], None] = lambda _: None
    ) -> Figures:
        self._calibration, self._progress = calibration, progress
        if calibration:
            match_calibration(calibration, self._excerpt.layout, self._excerpt.rate)
            known = ~np.isin(np.array(self._excerpt.layout.names), calibration.unusable)
            if len(rows := self._excerpt.rows[known[self._excerpt.rows]]):
                self._excerpt = replace(self._excerpt, rows=rows)
        excerpt = self._excerpt
        self._probed = excerpt.shortened(_PROBED_S)
        self._probes = Probes(self._probed, self._head)
        runnable, skipped = self._runnable()
        self._done, self._work = 0.0, sum(map(self._work_of, runnable.values()))
        figures = Figures(self._facts(), [], {}, skipped, excerpt.onset_name)
        meter = None
        for name, found in runnable.items():
            log.info("Trying %s (%d of %d).", name, len(figures.methods) + 1, len(runnable))
            candidate = self._chosen(found)
            plus, minus = (self._pass(candidate, self._probed, sign) for sign in (1, -1))
            # The untreated data come first.
            meter = meter or measures.ProbeMeter(
                self._probed, self._probes, self._spec(candidate).settings_of("filter"), plus, minus
            )
            self._score(figures, name, candidate, *meter.measure(plus, minus))
        return figures

    def _runnable(self) -> tuple[dict[str, list[Candidate]], dict[str, str]]:
        """By method, the settings whose chain can be built; and why the other methods have none."""
        runnable, skipped = {}, {}
        for name, found in candidates(self._excerpt, self._config, self._calibration):
            if isinstance(found, str):
                skipped[name] = found
                continue
            for candidate in found:
                try:
                    chain = Chain(self._spec(candidate), "clean", self._calibration)
                except ConfigError:
                    if name in (UNTREATED, OPMD):
                        raise
                    continue
                if name != OPMD or not ChainStatus.of(chain, components=False).warning:
                    runnable.setdefault(name, []).append(candidate)
            if name == OPMD and name not in runnable:
                skipped[name] = "It needs an empty room (--empty-room), or positions (--layout)."
            elif name not in runnable:
                skipped[name] = "The array or the empty room does not allow it."
        return runnable, skipped

    def _spec(self, candidate: Candidate) -> ChainSpec:
        config = candidate.config(self._config)
        return chain_spec_for(config, self._excerpt.layout, self._excerpt.rate)

    def _cost(self, candidate: Candidate) -> float:
        return _LEARNER_COST if candidate.config(self._config).may_learn else 1

    def _work_of(self, found: Sequence[Candidate]) -> float:
        probed_passes = 2 + len(found) * (len(found) > 1)
        return self._cost(found[0]) * (self._excerpt.seconds + probed_passes * self._probed.seconds)

    def _pass(
        self, candidate: Candidate, excerpt: Excerpt, sign: int, gains: bool = False
    ) -> Output:
        cost = self._cost(candidate)

        def advance(seconds: float) -> None:
            self._done += cost * seconds
            self._progress(min(1, self._done / self._work))

        added = (sign, self._probes) if sign else None
        frequencies_hz = self._probes.frequencies_hz if gains or sign > 0 else ()
        spec = self._spec(candidate)
        return run_pass(excerpt, spec, self._calibration, added, frequencies_hz, advance)

    def _chosen(self, found: Sequence[Candidate]) -> Candidate:
        """The mildest setting whose effective noise is near the least."""
        if len(found) == 1:
            return found[0]
        noises = []
        for candidate in found:
            cleaned = self._pass(candidate, self._probed, 0, gains=True)
            kept = measures.kept_by_gain(self._probed, self._probes, cleaned)
            noises.append(measures.noise_t(self._probed, cleaned) / kept if kept > 0 else np.inf)
        return found[int(np.argmax(np.array(noises) <= _WORTHWHILE * min(noises)))]

    def _score(
        self,
        figures: Figures,
        name: str,
        candidate: Candidate,
        kept: float,
        distortion: float,
        sources: list[SourceScore],
    ) -> None:
        """Clean the whole excerpt as it was recorded, and enter the method's figures."""
        excerpt = self._excerpt
        cleaned = self._pass(candidate, excerpt, 0)
        noise_ft, (hz, power) = (
            1e15 * measures.noise_t(excerpt, cleaned),
            measures.spectrum(excerpt, cleaned),
        )
        figures.frequencies_hz[:] = hz.tolist()
        if evoked := measures.evoked(excerpt, cleaned):
            figures.evoked_ft[name] = evoked[1], 1e15 * evoked[2]
        errors_mm = [s.localisation_mm for s in sources if s.localisation_mm is not None]
        figures.methods[name] = MethodScore(
            name=name,
            setting=candidate.setting,
            configuration=tomli_w.dumps(candidate.table(self._config)),
            noise_ft=noise_ft,
            kept=kept,
            distortion=distortion,
            effective_noise_ft=noise_ft / kept if kept > 0 else None,
            localisation_mm=float(np.median(errors_mm)) if errors_mm else None,
            marked_share=float(measures.marked(excerpt, cleaned)[excerpt.scored].mean()),
            evoked=evoked[0] if evoked else None,
            bands_ft_per_root_hz=measures.by_band(excerpt, hz, power),
            spectrum_ft_per_root_hz=(1e15 * np.sqrt(power)).tolist(),
            sources=sources,
        )

    def _facts(self) -> dict[str, Any]:
        excerpt = self._excerpt
        return {
            "opmd_version": version("opmd"),
            "rate_hz": float(excerpt.rate),
            "primaries": len(excerpt.layout.rows("primary")),
            "scored_primaries": len(excerpt.rows),
            "references": len(excerpt.layout.rows("reference")),
            "recording_s": float(self._length_s),
            "start_s": float(excerpt.start_s),
            "compared_s": float(excerpt.seconds),
            "settling_s": float(excerpt.settling_s),
            "empty_room_s": float(self._calibration.seconds) if self._calibration else None,
            "band_hz": [*map(float, excerpt.band_hz)],
            "added": "dipoles" if self._head else "random patterns",
        }
