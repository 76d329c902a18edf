"""MNE's reference regression, HFC and SSP, as cleaners of a trial."""

from collections.abc import Iterable

import mne
import numpy as np
from scoring import Cleaner, Trial

from opmd.core.block import Array
from opmd.formats.mne.info import to_info

_MOST_SSP = 24


def regression(trial: Trial) -> Cleaner:
    """Fitted on the empty room."""
    references = trial.layout.rows("reference")
    room = _as_raw(trial, trial.filtered(trial.empty))
    weights = mne.preprocessing.regress_artifact(
        room, picks=trial.primaries, picks_artifact=references, verbose="error"
    )[1]
    matrix = np.eye(len(trial.layout))
    matrix[np.ix_(trial.primaries, references)] = -weights
    return _spatial(trial, matrix)


def best_hfc(trial: Trial) -> Cleaner:
    info = to_info(trial.layout, trial.rate)
    orders = (order for order in (1, 2, 3) if order * (order + 2) < len(trial.primaries))
    return _best(
        trial,
        (
            mne.preprocessing.compute_proj_hfc(info, order, trial.primaries, verbose="error")
            for order in orders
        ),
    )


def best_ssp(trial: Trial) -> Cleaner:
    room = _as_raw(trial, trial.filtered(trial.empty)).pick(trial.primaries)
    most = min(_MOST_SSP, len(trial.primaries) - 1)
    projectors = mne.compute_proj_raw(room, duration=None, n_mag=most, verbose="error")
    return _best(trial, (projectors[:rank] for rank in range(1, most + 1)))


def _best(trial: Trial, candidates: Iterable[list[mne.Projection]]) -> Cleaner:
    """The projection with the least error, chosen by looking at the truth as no lab could."""
    identity, rows = np.eye(len(trial.layout)), trial.primaries
    matrices = [
        _as_raw(trial, identity.copy())
        .add_proj(projectors, verbose="error")
        .apply_proj(verbose="error")
        .get_data()
        for projectors in candidates
    ]
    # The error is a quadratic form, so one covariance scores every candidate.
    both = np.vstack((trial.scored(trial.filtered(trial.parts.data)), trial.brain))
    spectra = np.fft.rfft(both * np.hanning(both.shape[1]))
    hz = np.fft.rfftfreq(both.shape[1], 1 / trial.rate)
    spectra = spectra[:, (hz >= 2) & (hz <= 100)]
    covariance = (spectra @ spectra.conj().T).real

    def squared_error(matrix: Array) -> float:
        difference = np.hstack((matrix[np.ix_(rows, rows)], -np.eye(len(rows))))
        return np.trace(difference @ covariance @ difference.T)

    return _spatial(trial, min(matrices, key=squared_error))


def _spatial(trial: Trial, matrix: Array) -> Cleaner:
    return lambda data: matrix @ trial.filtered(data)


def _as_raw(trial: Trial, data: Array) -> mne.io.RawArray:
    return mne.io.RawArray(data, to_info(trial.layout, trial.rate), verbose="error")
