"""The options of the gradiometer."""

from pydantic import Field, PositiveFloat

from ....core.settings import Settings

NO_REFERENCES = "The gradiometer needs reference channels, and this array has none."


class GradiometerSettings(Settings):
    """Subtracts from each primary what the references predict of it."""

    regularization: float = Field(default=1e-12, ge=0, le=1)
    """Ridge on the references, as a fraction of each one's variance."""
    shifts: int = Field(default=0, ge=0, le=50)
    """Also regress on the references this many samples earlier and, on `clean`, later."""
    window_s: float = Field(default=0.0, ge=0, le=300)
    """Refit on the running data in windows of this length, on `clean` only. 0 is the fixed fit."""
    bands_hz: tuple[PositiveFloat, ...] = ()
    """Edges between bands that are fitted apart, such as [20]. Uses windows, by default of 10 s."""

    @property
    def windowed(self) -> bool:
        return bool(self.window_s or self.bands_hz)
