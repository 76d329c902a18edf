"""The figures of a comparison. They hold no sample, and `to_dict` no name and no date."""

import tomllib
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any

import tomli_w

from ...core.block import Array
from ...dsp.stages.registry import STAGES


@dataclass(frozen=True)
class SourceScore:
    """What a method did to one added source."""

    kind: str
    depth: str | None
    depth_mm: float | None
    """From the nearest sensor."""
    hz: float | None
    kept: float
    distortion: float
    localisation_mm: float | None


@dataclass(frozen=True)
class EvokedScore:
    """The recording's own evoked response after a method."""

    trials: int
    trials_lost: int
    snr_db: float | None
    agreement: float | None
    """The correlation between the averages of the odd and the even trials."""


@dataclass(frozen=True)
class MethodScore:
    """All the figures of one method. Fields are RMS over the scored primaries."""

    name: str
    setting: str
    configuration: str
    """TOML that gives this chain."""
    noise_ft: float
    """All that is left in the scored band, the subject's own brain signal included."""
    kept: float
    distortion: float
    effective_noise_ft: float | None
    """`noise_ft` over `kept`. None if nothing is kept."""
    localisation_mm: float | None
    """The median over the sources."""
    marked_share: float
    """Of the scored time, under the method's own BAD marks."""
    evoked: EvokedScore | None
    bands_ft_per_root_hz: dict[str, float]
    spectrum_ft_per_root_hz: list[float]
    sources: list[SourceScore]


@dataclass(frozen=True, eq=False)
class Figures:
    """All that was measured."""

    facts: dict[str, Any]
    """The array and the excerpt, in numbers."""
    frequencies_hz: list[float]
    methods: dict[str, MethodScore]
    skipped: dict[str, str]
    """By method, why it could not run."""
    onset_name: str = ""
    evoked_ft: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    """By method, times in seconds and the (primaries, times) average. For the page alone."""
    read_flags: str = ""
    """The options that it took to read the file, as they are typed."""

    def to_dict(self) -> dict[str, Any]:
        methods = {
            name: asdict(score) | {"configuration": _anonymous(score.configuration)}
            for name, score in self.methods.items()
        }
        spectra = {"frequencies_hz": self.frequencies_hz}
        return _rounded(self.facts | spectra | {"methods": methods, "skipped": self.skipped})


def _anonymous(configuration: str) -> str:
    """The stages and their numbers. Other settings can hold names, paths and a head's shape."""

    def is_numeric(value: Any) -> bool:
        return all(map(is_numeric, value)) if isinstance(value, list) else isinstance(value, Real)

    table = tomllib.loads(configuration)
    sections = {
        stage: {key: value for key, value in table[stage].items() if is_numeric(value)}
        for stage in STAGES
        if stage in table
    }
    return tomli_w.dumps(({"stages": table["stages"]} if "stages" in table else {}) | sections)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_rounded, value)]
    return float(f"{value:.5g}") if isinstance(value, float) else value
