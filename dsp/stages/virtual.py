"""Virtual channels: the output of a beamformer at each named place."""

import math
from dataclasses import replace

import numpy as np
import scipy
from pydantic import Field, PositiveFloat

from ...core.block import Array, Bad, Block
from ...core.errors import ConfigError
from ...core.layout import Channel, Vector
from ...core.settings import Settings
from ..framework.projector import unplaced_notes
from ..framework.protocols import good_fields
from ..framework.stage import Stage, StageContext, StageStatus
from ..geometry.harmonics import NEEDS_POSITIONS
from ..geometry.head import find_sphere, lead_field

# Chosen by judgement: the band over which the response of the stages upstream is averaged, and the
# farthest that a place may lie from a source of the forward model.
_BAND_HZ = (4.0, 40.0)
_MAX_SOURCE_DISTANCE_M = 0.015


class VirtualSettings(Settings):
    """Adds an auxiliary channel for each place: the current dipole there, in A·m."""

    places: dict[str, Vector] = Field(default_factory=dict)
    """By channel name, metres in the frame of the sensors: {left = [-0.05, 0.01, 0.06]}."""
    orientations: dict[str, Vector] = Field(default_factory=dict)
    """By channel name, the dipole's direction. By default it is that of the strongest activity."""
    regularization: float = Field(default=0.05, ge=1e-6, le=1e3)
    """Added to the covariance's diagonal, as a fraction of its mean."""
    memory_s: PositiveFloat = 30.0
    """How long past data counts in the covariance."""
    update_s: float = Field(default=1.0, ge=0.1, le=600)
    """How often the weights are renewed."""


class Virtual(Stage[VirtualSettings]):
    """Virtual channels, by a unit-gain linearly constrained minimum-variance (LCMV) beamformer.

    q = wᵀx in A·m, with w = C⁻¹l/(lᵀC⁻¹l). C is the regularised running covariance of the good
    primaries, and l the lead field of a dipole at the place, as the stages upstream leave it.
    Unless it is given, the dipole's direction is that with the most output for its noise gain.

    References
    ----------
    Van Veen et al. (1997). Localization of brain electrical activity via linearly constrained
    minimum variance spatial filtering. IEEE Trans. Biomed. Eng. 44, 867-880. doi:10.1109/10.623056

    Sekihara and Nagarajan (2008). Adaptive Spatial Filters for Electromagnetic Brain Imaging.
    Springer. doi:10.1007/978-3-540-79370-0
    """

    name = "virtual"
    settings_type = VirtualSettings
    is_readout = True

    def __init__(self, settings: VirtualSettings, context: StageContext) -> None:
        super().__init__(settings, context)
        for name in settings.places:
            if name in context.layout.names or not name.strip() or not name.isprintable():
                raise ConfigError(f"virtual.places cannot name a channel {name!r}. Rename it.")
        for name, direction in settings.orientations.items():
            if name not in settings.places or not any(direction):
                raise ConfigError(
                    f"virtual.orientations.{name} needs a place of that name in virtual.places, "
                    "and a direction that is not zero."
                )
        added = (Channel(name, "aux", "Am") for name in settings.places)
        self.layout = replace(context.layout, channels=(*context.layout.channels, *added))
        self._lead_fields = [self._lead_field(name) for name in settings.places]
        self._directions: dict[int, Array] = {}
        count = len(self.layout.field_rows)
        self._recent = np.zeros((count, max(2, round(settings.update_s * context.rate))))
        self._sum, self._counts = np.zeros((count, count)), np.zeros(count)
        self._always_good = np.zeros(count, dtype=bool)
        self._weights = np.zeros((len(settings.places), count))
        self.reset()

    def _lead_field(self, name: str) -> Array | None:
        """(field channels, directions), with NaN for channels that the model does not reach."""
        layout, head = self.context.layout, self.context.head
        place = np.array(self.settings.places[name])
        direction = self.settings.orientations.get(name)
        remedy = "Give it in metres, in the frame of the sensors."
        if head.lead_field is not None and head.sources is not None:
            distances = np.linalg.norm(head.sources - place, axis=1)
            if distances.min() > _MAX_SOURCE_DISTANCE_M:
                raise ConfigError(
                    f"virtual.places.{name} is {1000 * distances.min():.0f} mm from the nearest "
                    f"source of the forward model. {remedy}"
                )
            if direction:
                raise ConfigError(
                    "virtual.orientations is for the sphere. Leave it out, and fix the "
                    "orientations in the forward model."
                )
            return head.lead_field[:, distances == distances.min()]
        if (sphere := find_sphere(layout, head)) is None:
            return None
        if not 0.005 < np.linalg.norm(place - sphere.origin) < sphere.radius:
            raise ConfigError(
                f"virtual.places.{name} must lie inside the head and off its centre: within "
                f"{sphere.radius:.3f} m of {sphere.origin.round(3).tolist()}. {remedy}"
            )
        sensors = layout.positions[layout.field_rows], layout.orientations[layout.field_rows]
        field = lead_field(*sensors, sphere.origin, place[None])[:, 0]
        if not direction:
            return field
        along = field @ (np.array(direction)[:, None] / np.linalg.norm(direction))
        if np.nanmax(np.abs(along)) < 1e-3 * np.nanmax(np.abs(field)):
            raise ConfigError(
                f"virtual.orientations.{name} is radial, and such a dipole has no field. Turn it."
            )
        return along

    def status(self) -> StageStatus:
        if not self._lead_fields:
            return StageStatus("It needs places: set virtual.places.NAME to [x, y, z] in metres.")
        if self._lead_fields[0] is None:
            return StageStatus(NEEDS_POSITIONS)
        return StageStatus(notes=unplaced_notes(self.context.layout, "are not used"))

    def reset(self) -> None:
        self._solved_for: Bad | None = None
        self._always_good[:] = False

    def _solve(self, bad: Bad) -> tuple[Array, dict[int, Array]]:
        """(places, field channels) weights of unit gain, and the directions that they look in."""
        weights, directions = np.zeros_like(self._weights), {}
        fields = [field for field in self._lead_fields if field is not None]
        if not fields:
            return weights, directions
        modelled = np.isfinite(fields[0][:, 0])
        rows = self.layout.primary_fields() & good_fields(self.layout, bad) & modelled
        covariance = np.eye(len(rows))
        if self._counts[rows].any():
            rows &= self._counts > 0
            covariance = self._sum / np.sqrt(np.outer(self._counts, self._counts)).clip(1e-300)
        if not rows.any() or not (level := covariance.diagonal()[rows].mean()):
            return weights, directions
        loading = self.settings.regularization * np.eye(rows.sum())
        factor = scipy.linalg.cho_factor(covariance[np.ix_(rows, rows)] / level + loading)
        stacked = np.nan_to_num(np.hstack(fields))
        at_input = self.context.upstream.band_response(_BAND_HZ, self.context.rate, stacked, bad)
        ends = np.cumsum([field.shape[1] for field in fields])
        for at, field in enumerate(np.split(at_input[rows], ends[:-1], axis=1)):
            _, sizes, axes = np.linalg.svd(field, full_matrices=False)
            # A radial dipole has no field in a sphere, and next to none in a head.
            if not len(axes := axes[sizes > 0.2 * sizes[0]]):
                continue
            field = field @ axes.T / sizes[0]
            solved = scipy.linalg.cho_solve(factor, field)
            # The direction with the most output for its noise gain (Sekihara's max-power).
            best = scipy.linalg.eigh(field.T @ solved, solved.T @ solved)[1][:, -1]
            best /= np.linalg.norm(best)
            direction = best @ axes
            before = self._directions.get(at, np.eye(len(direction))[np.abs(direction).argmax()])
            sign = math.copysign(1, direction @ before)
            directions[at] = sign * direction
            weights[at, rows] = sign * solved @ best / (best @ field.T @ solved @ best) / sizes[0]
        return weights, directions

    def _update_covariance(self) -> None:
        """Add the finished segment to the covariance, for channels that were good throughout."""
        forgetting = math.exp(-self.settings.update_s / self.settings.memory_s)
        centred = self._recent - self._recent.mean(axis=1, keepdims=True)
        centred *= self._always_good[:, None]
        self._sum = forgetting * self._sum + centred @ centred.T
        self._counts = forgetting * self._counts + self._always_good
        self._solved_for = None

    def process(self, block: Block) -> list[Block]:
        x, size = block.data[self.layout.field_index], self._recent.shape[1]
        added, done = np.empty((len(self._weights), block.samples)), 0
        while done < block.samples:
            at = (block.first + done) % size
            count = min(block.samples - done, size - at)
            if at == 0:
                self._always_good[:] = True
            if at == 0 or block.bad != self._solved_for:
                self._always_good &= good_fields(self.layout, block.bad)
                self._weights, directions = self._solve(block.bad)
                self._directions.update(directions)
                self._solved_for = block.bad
            part = self._recent[:, at : at + count] = x[:, done : done + count]
            added[:, done : done + count] = self._weights @ part
            done += count
            if at + count == size:
                self._update_covariance()
        block.data = np.vstack((block.data, added))
        return [block]

    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """The result has a row more for each place."""
        weights = self._weights if bad == self._solved_for else self._solve(bad)[0]
        return np.vstack((patterns, weights @ patterns[self.layout.field_index]))
