"""MNE's reference regression, HFC and SSP, as cleaners of a simulated experiment."""

from collections.abc import Iterable

import mne
import numpy as np
from common import Experiment

from opmd.core.block import Array
from opmd.formats.mne.info import to_info
from opmd.offline.scoring import Cleaner

_MAX_SSP_RANK = 24


def regression(experiment: Experiment) -> Cleaner:
    """Fitted on the empty room."""
    references = experiment.layout.rows("reference")
    empty_room = _as_raw(experiment, experiment.filtered(experiment.empty))
    weights = mne.preprocessing.regress_artifact(
        empty_room, picks=experiment.primaries, picks_artifact=references, verbose="error"
    )[1]
    matrix = np.eye(len(experiment.layout))
    matrix[np.ix_(experiment.primaries, references)] = -weights
    return _spatial(experiment, matrix)


def best_hfc(experiment: Experiment) -> Cleaner:
    info = to_info(experiment.layout, experiment.rate)
    orders = (order for order in (1, 2, 3) if order * (order + 2) < len(experiment.primaries))
    return _best(
        experiment,
        (
            mne.preprocessing.compute_proj_hfc(info, order, experiment.primaries, verbose="error")
            for order in orders
        ),
    )


def best_ssp(experiment: Experiment) -> Cleaner:
    empty_room = _as_raw(experiment, experiment.filtered(experiment.empty)).pick(
        experiment.primaries
    )
    max_rank = min(_MAX_SSP_RANK, len(experiment.primaries) - 1)
    projectors = mne.compute_proj_raw(empty_room, duration=None, n_mag=max_rank, verbose="error")
    return _best(experiment, (projectors[:rank] for rank in range(1, max_rank + 1)))


def _best(experiment: Experiment, candidates: Iterable[list[mne.Projection]]) -> Cleaner:
    """The projection with the least error, chosen by looking at the truth as no lab could."""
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

    def squared_error(matrix: Array) -> float:
        difference = np.hstack((matrix[np.ix_(rows, rows)], -np.eye(len(rows))))
        return np.trace(difference @ covariance @ difference.T)

    return _spatial(experiment, min(matrices, key=squared_error))


def _spatial(experiment: Experiment, matrix: Array) -> Cleaner:
    return lambda data: matrix @ experiment.filtered(data)


def _as_raw(experiment: Experiment, data: Array) -> mne.io.RawArray:
    return mne.io.RawArray(data, to_info(experiment.layout, experiment.rate), verbose="error")
