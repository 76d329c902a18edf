"""Finding, in the running data, the interference that the empty room did not have."""

import numpy as np

from ....core.block import Array, Bad, Block
from ....core.changes import Arrays, Model
from .classify import Classifier
from .components import Components
from .design import Designer
from .floor import (
    INDEPENDENT_PER_FRAME,
    eigenvalues,
    floor_bins,
    floor_shape,
    noise_edge,
    noise_levels,
)
from .prior import Space, real_times
from .protection import Protection
from .room import Room
from .settings import in_bands
from .sliding import SlidingSpectra
from .whitening import Whitening

_PERIOD_S = 2.0
"""Between models, and from the end of a model's data to the sample at which it is due."""
_FEWEST_FRAMES = 5
_THRESHOLD = 1.5
_MOST_IN_A_BIN = 12
_LEVEL_DRIFT = 1.3
# Components below the threshold, kept to tell what an artifact's pattern borrowed from them.
_NEXT = 8


class FssscLearner:
    """The learner of FSSSC, which finds interference in the running data and gives models."""

    def __init__(self, designer: Designer) -> None:
        self._designer = designer
        rate, hop = designer.context.rate, designer.size // 2
        self._frames = SlidingSpectra(designer.context, designer.size, designer.settings.memory_s)
        self._period = hop * max(1, round(_PERIOD_S * rate / hop))
        self._band = floor_bins(designer.size, rate)
        bins, settings = np.arange(len(self._frames.spectra)), designer.settings
        self._named = in_bands(settings.remove_hz, bins, rate / designer.size)
        self._searched = ~in_bands(settings.keep_hz, bins, rate / designer.size)
        self._outside = self._protection = None
        if (geometry := designer.geometry) and designer.classifies:
            self._outside = geometry.outside
            self._protection = Protection(
                self._frames, geometry.primary, settings.protection, self._band.start
            )
        else:
            self._searched &= self._named
        self._room: Room | None = None
        self._whitened: Whitening | None = None
        self._classifier: Classifier | None = None
        self._floor_frames = 0
        self._last: Arrays | None = None

    def process(self, block: Block) -> list[Model]:
        models = []
        for sample in self._frames.feed(block):
            if sample % self._period == 0 and (arrays := self._learn(block.bad)) is not None:
                due = sample + self._period
                hot = self._designer.context.stream == "fast"
                prepared = self._designer.design(arrays, block.bad) if hot else None
                models.append(Model(due, "fsssc", due, arrays, prepared))
        return models

    def _learn(self, bad: Bad) -> Arrays | None:
        frames, count = self._frames, self._frames.filled
        valid = frames.valid[:count]
        good = valid.all(axis=0) & self._designer.good(bad)
        if count < _FEWEST_FRAMES or good.sum() < 3:
            return None
        whitened = self._whitening(good)
        whitened.update(frames)
        threshold = _THRESHOLD * noise_edge(len(whitened.space.brain), count)
        found = [
            (at, self._artifacts(whitened, at, threshold))
            for at in whitened.loud_bins(threshold * count).tolist()
            if self._searched[at]
        ]
        components = Components.collect(found, len(good))
        boost = np.zeros(self._designer.size // 2 + 1, np.int8)
        if self._protection:
            boost[: self._band.start] = self._protection.doublings(whitened, components)
        arrays = {
            "levels": whitened.space.levels,
            "known": valid.sum(axis=0) >= _FEWEST_FRAMES - 1,
            "boost": boost,
            "bins": components.bins,
            "patterns": components.patterns.astype(np.complex64),
        }
        if not len(components):
            arrays["known"] = np.ones(len(good), bool)
        if self._last is not None and all(np.array_equal(arrays[k], self._last[k]) for k in arrays):
            return None
        self._last = arrays
        return arrays

    def _whitening(self, good: Array) -> Whitening:
        """The whitening in use, or a new one if the channels, floor or calibration have changed."""
        designer, frames, count = self._designer, self._frames, self._frames.filled
        old = self._whitened if designer.room is self._room else None
        self._room = room = designer.room
        if old is None:
            self._last = None
        spectra = frames.spectra[:, :count].transpose(0, 2, 1)
        levels = noise_levels(spectra[self._band], good)
        assumed = old.space.levels if old else room.levels if room else levels
        drifted = good & (np.abs(np.log(levels / assumed)) > np.log(_LEVEL_DRIFT))
        # Without a calibration, the floor is measured again as the frames accumulate.
        remeasure = room is None and (old is None or count >= 2.5 * self._floor_frames)
        if old and not remeasure and not drifted.any() and np.array_equal(good, old.space.good):
            return old
        levels = np.where(drifted | (remeasure & good), levels, assumed)
        if room:
            shape = room.shape[: len(spectra)]
        elif old and not remeasure:
            shape = old.shape
        else:
            values = [eigenvalues(frame[good] / levels[good, None]) for frame in spectra]
            shape, self._floor_frames = floor_shape(np.array(values), self._band), count
        gamma = designer.settings.protection
        space = Space(levels, good, designer.geometry)
        known = room.components if room else Components.collect([], len(good))
        self._whitened = Whitening(space, shape, known, gamma, len(frames.valid))
        if self._outside is not None:
            self._classifier = Classifier(space, self._outside, gamma)
        return self._whitened

    def _artifacts(self, whitened: Whitening, at: int, threshold: float) -> Array:
        """(k, channels): the strong components of one bin that are not brain signal."""
        frames, count = self._frames, self._frames.filled
        power, courses = np.linalg.eigh(whitened.gram[at, :count, :count] / count)
        strong = min(int((power > threshold).sum()), _MOST_IN_A_BIN, count // 2)
        if not strong:
            return np.zeros((0, frames.valid.shape[1]), complex)
        taken = np.flatnonzero(power > 1)[::-1][: strong + _NEXT]
        power, courses = power[taken], courses[:, taken]
        # Regression on each time course, so that a channel with a few lost frames gets its part.
        covered = np.maximum(frames.valid[:count].T @ np.abs(courses) ** 2, 0.05)
        patterns = frames.spectra[at, :count].T @ courses / covered
        patterns *= np.sqrt((1 - 1 / power) / (count * whitened.shape[at]))
        patterns = whitened.without_known(at, patterns, power, count)
        if self._named[at] or (classifier := self._classifier) is None:
            return patterns[:, :strong].T
        seen = real_times(whitened.space.of_patterns, patterns)
        known, independent = whitened.known(at), INDEPENDENT_PER_FRAME * count
        turn = np.eye(len(taken), dtype=complex)
        turn[:strong, :strong] = classifier.unmix(seen[:, :strong], known)
        patterns, seen, courses = patterns @ turn, seen @ turn, courses @ turn
        artifact = np.zeros(len(taken), bool)
        for k in range(strong):
            artifact[k] = not self._is_over(courses[:, k]) and classifier.is_artifact(
                seen[:, k], np.hstack((known, seen[:, :k])), independent
            )
        amounts = classifier.borrowed(seen[:, artifact], seen[:, ~artifact], known, independent)
        return (patterns[:, artifact] - patterns[:, ~artifact] @ amounts).T

    def _is_over(self, course: Array) -> bool:
        """Whether a component was a burst that has passed. Removing it would only harm."""
        share = np.abs(course) ** 2
        newest = share[(self._frames.count - 1) % len(self._frames.valid)]
        return len(share) >= 16 and np.sort(share)[-3:].sum() > 0.8 and newest < 0.03
