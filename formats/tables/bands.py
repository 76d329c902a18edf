"""The pass band that earlier filters have left, as headers and sidecars state it."""

import math
import re
from typing import Any, NamedTuple

_CORNER = re.compile(r"cut|corner|freq|hz", re.I)
_NO_CORNER = re.compile(r"width|transition|roll|sampl", re.I)


class PassBand(NamedTuple):
    """The corners of the high-pass and of the low-pass. `a & b` is what both leave."""

    low_hz: float = 0.0
    high_hz: float = math.inf

    @classmethod
    def of(cls, low_hz: Any = None, high_hz: Any = None) -> "PassBand":
        """From values in a file. What is no positive number states no filter."""
        return cls(_hertz(low_hz) or 0.0, _hertz(high_hz) or math.inf)

    @classmethod
    def of_filters(cls, filters: Any) -> "PassBand":
        """From BIDS's `SoftwareFilters` or `HardwareFilters`, whose names and keys are free."""
        band = cls()
        for name, settings in filters.items() if isinstance(filters, dict) else ():
            for key, value in settings.items() if isinstance(settings, dict) else ():
                words = re.sub(r"[\W_]", "", f"{name} {key}").lower()
                if not _CORNER.search(key) or _NO_CORNER.search(key):
                    continue
                if "highpass" in words or ("bandpass" in words and "low" in key.lower()):
                    band &= cls.of(value, None)
                elif re.search("lowpass|antialias", words) or (
                    "bandpass" in words and "high" in key.lower()
                ):
                    band &= cls.of(None, value)
        return band

    def __and__(self, other: "PassBand") -> "PassBand":
        return PassBand(max(self.low_hz, other.low_hz), min(self.high_hz, other.high_hz))

    def as_details(self) -> dict[str, Any]:
        """The key for a sidecar, or none if nothing was filtered. JSON has no infinity."""
        high_hz = self.high_hz if self.high_hz < math.inf else None
        return {"PassBandHz": [self.low_hz, high_hz]} if self != PassBand() else {}


def _hertz(value: Any) -> float | None:
    try:
        hertz = float(str(value).lower().removesuffix("hz"))
    except ValueError:
        return None
    return hertz if 0 < hertz < math.inf else None
