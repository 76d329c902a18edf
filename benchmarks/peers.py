"""The methods that labs use today, fitted to a simulated experiment.

Regression, HFC and SSP are MNE's own. AMM and S3P, which MNE lacks, are opmd's stages. Of several
orders or ranks `lowest_near_best` chooses one, by looking at the truth as no lab could.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import mne
import numpy as np
from common import Experiment, Pipeline, lowest_near_best

from opmd.core.block import Array
from opmd.core.errors import ConfigError
from opmd.formats.mne.info import to_info
from opmd.pipeline.config.schema import load_config

# With fewer primaries AMM is only HFC of order 2.
_AMM_CHANNELS = 108


@dataclass(frozen=True, eq=False)
class Spatial:
    """One (channels, channels) matrix behind the default `filter` stage."""

    experiment: Experiment
    matrix: Array

    def __call__(self, data: Array) -> Array:
        return self.matrix @ self.experiment.filtered(data)


Peer = Callable[[Experiment], Spatial | Pipeline]
"""It raises `ConfigError` if the rig rules the method out."""


def untreated(experiment: Experiment) -> Spatial:
    return Spatial(experiment, np.eye(len(experiment.layout)))


def regression(experiment: Experiment) -> Spatial:
    """Fitted on the empty room."""
    if not len(references := experiment.layout.rows("reference")):
        raise ConfigError("The rig has no references.")
    empty_room = _as_raw(experiment, experiment.filtered(experiment.empty))
    weights = mne.preprocessing.regress_artifact(
        empty_room, picks=experiment.primaries, picks_artifact=references, verbose="error"
    )[1]
    matrix = np.eye(len(experiment.layout))
    matrix[np.ix_(experiment.primaries, references)] = -weights
    return Spatial(experiment, matrix)


def hfc(experiment: Experiment, orders: Sequence[int] = (1, 2, 3)) -> Spatial:
    info = to_info(experiment.layout, experiment.rate)
    orders = [order for order in orders if order * (order + 2) < len(experiment.primaries)]
    return _chosen(
        experiment,
        (
            mne.preprocessing.compute_proj_hfc(info, order, experiment.primaries, verbose="error")
            for order in orders
        ),
    )


def ssp(experiment: Experiment, ranks: Sequence[int] = range(1, 25)) -> Spatial:
    """From the empty room."""
    empty_room = _as_raw(experiment, experiment.filtered(experiment.empty)).pick(
        experiment.primaries
    )
    ranks = [rank for rank in ranks if rank < len(experiment.primaries)]
    projectors = mne.compute_proj_raw(empty_room, duration=None, n_mag=ranks[-1], verbose="error")
    return _chosen(experiment, (projectors[:rank] for rank in ranks))


def s3p(experiment: Experiment, ranks: Sequence[int] = (2, 3, 4, 6, 10)) -> Pipeline:
    """From the empty room."""
    ranks = [rank for rank in ranks if rank < len(experiment.primaries)]
    configs = [load_config(stages="filter,s3p", sets=[f"s3p.rank={rank}"]) for rank in ranks]
    calibration = experiment.calibration()
    cleaners = [Pipeline(c, experiment.layout, experiment.rate, calibration) for c in configs]
    if len(cleaners) == 1:
        return cleaners[0]
    errors = [experiment.error(cleaner(experiment.parts.data)) for cleaner in cleaners]
    return cleaners[lowest_near_best(errors)]


def amm(experiment: Experiment, correlation: float = 1.0) -> Pipeline:
    """At SPM's default orders. A `correlation` below 1 adds the temporal step."""
    if len(experiment.primaries) < _AMM_CHANNELS:
        raise ConfigError("The rig has too few channels.")
    config = load_config(stages="filter,amm", sets=[f"amm.correlation={correlation}"])
    return experiment.pipeline(config, calibrated=False)


PEERS: dict[str, Peer] = {
    "untreated": untreated,
    "MNE regression": regression,
    "MNE HFC": hfc,
    "AMM": amm,
    "AMM, temporal at 0.98": partial(amm, correlation=0.98),
    "MNE SSP": ssp,
    "S3P": s3p,
}


def _chosen(experiment: Experiment, candidates: Iterable[list[mne.Projection]]) -> Spatial:
    """One of the projections, which come in the order of their rank."""
    identity, rows = np.eye(len(experiment.layout)), experiment.primaries
    matrices = [
        _as_raw(experiment, identity.copy())
        .add_proj(projectors, verbose="error")
        .apply_proj(verbose="error")
        .get_data()
        for projectors in candidates
    ]
    # The error is a quadratic form, so one covariance scores every candidate.
    both = np.vstack(
        (experiment.scored(experiment.filtered(experiment.parts.data)), experiment.truth("brain"))
    )
    spectra = np.fft.rfft(both * np.hanning(both.shape[1]))
    hz = np.fft.rfftfreq(both.shape[1], 1 / experiment.rate)
    spectra = spectra[:, (hz >= 2) & (hz <= 100)]
    covariance = (spectra @ spectra.conj().T).real

    def error(matrix: Array) -> float:
        difference = np.hstack((matrix[np.ix_(rows, rows)], -np.eye(len(rows))))
        return np.sqrt(np.trace(difference @ covariance @ difference.T))

    return Spatial(experiment, matrices[lowest_near_best([*map(error, matrices)])])


def _as_raw(experiment: Experiment, data: Array) -> mne.io.RawArray:
    return mne.io.RawArray(data, to_info(experiment.layout, experiment.rate), verbose="error")
