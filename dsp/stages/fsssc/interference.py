"""Finding N(f) in the spectra of many frames: a subspace from physics, and power from the data.

Spectra are whitened (bins, field channels, frames), and `frames` counts those of each bin that are
not zeros. Patterns are (bins, field channels, k). The numbers were tuned on simulated worn helmets.
"""

from dataclasses import dataclass

import numpy as np

from ....core.block import Array
from ...numerics.batched import adjoint, inner, inverse_root, leading, power, real_times
from ...numerics.floor import noise_edge
from .covariance import Covariance, Protected, Whitener
from .origin import SourceSpace, amounts

# How far a sensor's errors take a field out of the basis: as a rule, and at most.
_SENSOR_ERROR, _MAX_SENSOR_ERROR = 0.025, 0.2
_MAX_STRAYS = 8
# What the empty room has beyond the harmonics counts from this power, and this share of its bin's.
_MIN_FIXED, _MIN_FIXED_SHARE = 5.0, 1e-3
# The array has moved if this share of the components lie outside the empty room's.
_MOVED_SHARE = 0.3
# Pooling reaches so many bins to each side, and keeps components of this power against R. A bin
# takes from a neighbour at most so many times its own power, which keeps a line's notch narrow.
_POOLED_BINS, _MIN_POOLED, _MAX_LENT = 2, 0.1, 20
# A line from the electronics stands this far above the bins beside its own.
_NARROW = 10.0


@dataclass(frozen=True, eq=False)
class BandData:
    """The data of a range of bins. Each array has those bins along its first axis."""

    bins: Array
    spectra: Array
    frames: Array
    calibrated: Array
    """The empty room's patterns, in tesla."""
    searched: Array
    """Of bool: false where nothing may be added to the calibration."""
    named: Array
    """Of bool: true where every strong component goes."""


def find_interference(
    band: BandData, space: SourceSpace, protected: Protected, in_basis: bool
) -> Covariance:
    """The components within the basis, or else the calibration's; and then the strays."""
    dimensions, frames = space.whitener.dimensions, band.frames
    patterns = calibrated = space.whitener.fields(band.calibrated)
    basis = None
    if in_basis:
        fixed = beyond_harmonics(calibrated, space.harmonics, space.primary)
        smooth = np.broadcast_to(space.basis, (len(frames), *space.basis.shape))
        basis = np.concatenate((smooth, fixed), axis=2)
        patterns = within_basis(band.spectra, frames, basis, protected)
        if calibrated.size:
            patterns = toward_calibration(patterns, calibrated, frames, protected, dimensions)
    covariance = Covariance(protected, patterns)
    left = covariance.wiener(band.spectra)
    at = np.flatnonzero(band.searched & may_hold_strays(left, frames, protected, dimensions))
    known = Covariance(protected.take(at), patterns[at])
    found = strays(band.spectra[at], frames[at], known, 1.5 * noise_edge(dimensions, frames[at]))
    added = np.zeros((*patterns.shape[:2], min(found.shape[2], _MAX_STRAYS)), complex)
    for index, row in enumerate(at if found.size else ()):
        these = found[index, :, : min(_MAX_STRAYS, max(1, frames[row] // 2))]
        if not band.named[row]:
            beside = band.spectra[np.clip([row - 4, row + 4], 0, len(frames) - 1)]
            these = _unwanted(
                these,
                space,
                Covariance(protected.take(at[index : index + 1]), patterns[row, None]),
                frames[row],
                beside,
            )
        added[row, :, : these.shape[1]] = these
    if added.any():
        added = added[:, :, added.any(axis=(0, 1))]
        if basis is not None:
            # Without the stray in it, the basis had to explain that too.
            at = np.flatnonzero(added.any(axis=(1, 2)))
            wider = np.concatenate((basis[at], added[at]), axis=2)
            again = within_basis(band.spectra[at], frames[at], wider, protected.take(at))
            added = np.zeros((*added.shape[:2], again.shape[2]), complex)
            patterns[at], added[at] = 0, again
        covariance = Covariance(protected, np.concatenate((patterns, added), axis=2))
    return covariance


def _unwanted(
    found: Array, space: SourceSpace, known: Covariance, frames: int, beside: Array
) -> Array:
    """Of one bin's (field channels, k) strays, those that are not brain signal."""
    unwanted = np.zeros_like(found)
    for column in np.flatnonzero(found.any(axis=0)):
        pattern = found[None, :, column, None]
        origin = space.classify(pattern, known, locate=False)
        if origin.kind == "sensor":
            unwanted[:, column] = (
                origin.patterns @ amounts(origin.patterns, known.solve(pattern), known)
            )[0, :, 0]
        elif origin.kind == "outside" or _is_electronic(found[:, column], space, beside):
            unwanted[:, column] = found[:, column]
        known = known.joined(pattern)
    return unwanted


def _is_electronic(pattern: Array, space: SourceSpace, beside: Array) -> bool:
    """Whether it is speckled, and a line: the (2, field channels, frames) bins `beside` lack it.

    After a projection it need be no line: only the sensors' errors are left of a room's field.
    """
    if space.whitener.dimensions < space.whitener.good.sum():
        return space.is_speckled(pattern)
    pattern = pattern - space.harmonics @ (space.harmonics.T @ pattern)
    there = (np.abs(pattern.conj() @ beside) ** 2).mean(axis=1).min() / power(pattern, 0)
    return space.is_speckled(pattern) and bool(power(pattern, 0) > _NARROW * there)


def on_other_channels(
    found: Covariance, band: BandData, space: SourceSpace, spectra: Array, valid: Array, beta: Array
) -> Array:
    """The patterns, in tesla, on the channels that were not read: (bins, those channels, k).

    They start from what the calibration or the harmonics say, and move by ridge regression on the
    components' courses, over the (bins, those channels, frames) `spectra` that are `valid`.
    """
    levels, others = space.whitener.levels, ~space.whitener.good
    patterns = found.patterns * levels[:, None]
    prior, doubt = np.zeros_like(patterns[:, others]), np.ones(others.sum())
    if space.is_large:
        smooth = space.harmonics_in_tesla
        prior = smooth[others] @ np.linalg.pinv(smooth * ~others[:, None], 1e-2) @ patterns
        doubt = np.where(prior.any(axis=(0, 2)), 2 * _SENSOR_ERROR, 1)
    else:
        prior[:, :, : band.calibrated.shape[2]] = band.calibrated[:, others]
    courses = found.analysis() @ band.spectra
    sizes = power(patterns, 1) / space.whitener.dimensions + 1e-60
    for row in np.flatnonzero(valid.any(axis=(0, 2))):
        seen = courses * valid[:, row, None]
        ridge = levels[others][row] ** 2 * (1 + beta[:, None]) / (doubt[row] ** 2 * sizes)
        normal = seen @ adjoint(seen) + ridge[:, None] * np.eye(sizes.shape[1])
        miss = spectra[:, row, None] - prior[:, row, None] @ courses
        prior[:, row] += np.linalg.solve(normal, seen @ adjoint(miss))[..., 0].conj()
    return prior * (power(patterns, 1) > 0)[:, None]


def within_basis(spectra: Array, frames: Array, basis: Array, protected: Protected) -> Array:
    """The components within S(f) whose power against R is above what chance gives."""
    basis = basis / np.sqrt(power(basis, 1) + 1e-30)[:, None]
    weighted = protected.solve(basis)
    gram = adjoint(basis) @ weighted
    ridge = 1e-7 * np.real(gram).diagonal(axis1=1, axis2=2) + 1e-30
    root = inverse_root(gram + ridge[:, None] * np.eye(gram.shape[1]))
    courses = adjoint(weighted @ root).astype(spectra.dtype) @ spectra
    courses = courses.astype(complex) / np.sqrt(frames)[:, None, None]
    edge = noise_edge(basis.any(axis=1).sum(axis=1), frames)
    values, vectors = leading(courses @ adjoint(courses), edge)
    inside = basis @ (root @ vectors) * np.sqrt(values)[:, None]
    unit = adjoint(courses) @ (vectors / np.sqrt(values * frames[:, None])[:, None])
    regressed = spectra @ unit.astype(spectra.dtype)
    return shrink(inside, regressed, frames, protected) * np.sqrt(1 - 1 / values)[:, None]


def shrink(inside: Array, regressed: Array, frames: Array, protected: Protected) -> Array:
    """a = a₀ + d(d + R/m)⁻¹(â - a₀), for the variance d that the sensors' errors give a₀.

    Regression finds what those errors put outside the basis, but also brain signal by chance. So a
    weak pattern stays a₀ and holds no brain, and a strong one becomes the regressed â.
    """
    size = power(inside, 1)
    doubt = _SENSOR_ERROR**2 * size / inside.shape[1] * frames[:, None]
    step = protected.solve(regressed - inside, 1 / (1 + doubt)) * (doubt / (1 + doubt))[:, None]
    # What lies farther out is no outside field, and may be a brain source that has just begun.
    return (
        inside
        + step
        * np.minimum(1, _MAX_SENSOR_ERROR * np.sqrt(size / (power(step, 1) + 1e-30)))[:, None]
    )


def pooled(patterns: Array, whitener: Whitener, protected: Protected) -> Array:
    """N(f) ← Σ_g c(f - g)·Re N(g), from and to patterns in tesla.

    A source has nearly the same real pattern in neighbouring bins, but its chance correlation with
    the brain differs from one to the next, and so averages out.
    """

    def fewer(columns: Array, least: float) -> Array:
        whitened = whitener.fields(columns)
        return columns @ leading(adjoint(whitened) @ protected.solve(whitened), least)[1]

    own = fewer(np.concatenate((np.real(patterns), np.imag(patterns)), axis=2), _MIN_POOLED / 3)
    offsets, size = (
        np.arange(-_POOLED_BINS, _POOLED_BINS + 1),
        1 + power(whitener.fields(own), (1, 2)),
    )
    near = np.arange(len(own))[:, None] + offsets
    weights = (_POOLED_BINS + 1 - np.abs(offsets)) * ((near >= 0) & (near < len(own)))
    near = near.clip(0, len(own) - 1)
    weights = (
        weights
        / weights.sum(axis=1)[:, None]
        * np.minimum(1, _MAX_LENT * size[:, None] / size[near])
    )
    return fewer(
        np.concatenate((own[near] * np.sqrt(weights)[..., None, None]).swapaxes(0, 1), axis=2),
        _MIN_POOLED,
    )


def beyond_harmonics(calibrated: Array, harmonics: Array, primary: Array) -> Array:
    """What the empty room has on the primaries beyond orthonormal harmonics.

    That is fixed to the sensors, as is a line from the electronics, and so survives a move.
    """
    whole = calibrated * primary[:, None]
    rest = whole - real_times(harmonics, real_times(harmonics.T, whole))
    least = np.maximum(_MIN_FIXED, _MIN_FIXED_SHARE * power(whole, (1, 2)))
    return rest @ leading(adjoint(rest) @ rest, least)[1]


def toward_calibration(
    patterns: Array, calibrated: Array, frames: Array, protected: Protected, dimensions: int
) -> Array:
    """The patterns within the span of the empty room's, and what is new beyond chance.

    Calibrated patterns hold no brain signal. If most no longer fit, the array has moved, and the
    patterns stay as they are.
    """
    # The factor makes the span's own size count for nothing, so that this is a projection.
    span = Covariance(protected, 1e3 * calibrated)
    rest = span.wiener(patterns)
    chance = (np.sqrt(dimensions) + np.sqrt(patterns.shape[2])) ** 2 / frames
    new = leading(adjoint(rest) @ protected.solve(rest), chance)[1]
    strengths = inner(patterns, protected.solve(patterns), 1)
    if new.any(axis=1).sum() > _MOVED_SHARE * (strengths > 2 * chance[:, None]).sum():
        return patterns
    return patterns - rest + rest @ new @ adjoint(new)


def may_hold_strays(left: Array, frames: Array, protected: Protected, dimensions: int) -> Array:
    """(bins,) of bool: where what the filter left has a strong component, by power iteration."""
    course = np.eye(left.shape[2], dtype=left.dtype)[power(left, 1).argmax(axis=1), :, None]
    strength = np.zeros(len(left))
    for _ in range(3):
        course = adjoint(adjoint(protected.solve(left @ course)) @ left)
        strength = np.sqrt(power(course, (1, 2)))
        course /= (strength + 1e-20)[:, None, None]
    return strength > 1.2 * frames * noise_edge(dimensions, frames)


def strays(spectra: Array, frames: Array, known: Covariance, threshold: Array | float) -> Array:
    """The components whose power against Σ is above `threshold`, in any direction."""
    spectra = spectra.astype(complex) / np.sqrt(frames)[:, None, None]
    weighted = known.solve(spectra)
    if spectra.shape[2] > spectra.shape[1]:  # The same cross-spectrum, in fewer columns.
        fewer = np.linalg.qr(adjoint(spectra))[0]
        spectra, weighted = spectra @ fewer, weighted @ fewer
    values, courses = leading(adjoint(spectra) @ weighted, threshold)
    return spectra @ (courses * np.sqrt(1 - 1 / values)[:, None])
