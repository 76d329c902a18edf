"""A calibration as one `.npz`."""

from pathlib import Path

from pydantic import Field

from ...core.changes import Calibration
from ..limits import MAX_CHANNELS, MAX_RATE_HZ
from .archive import ArchiveHeader, pack, read_archive, unpack
from .output import staged

_REMEDY = "Make one with `opmd calibrate`."


class _CalibrationHeader(ArchiveHeader):
    """The JSON header of a calibration: all of it but the arrays."""

    channels: tuple[str, ...] = Field(max_length=MAX_CHANNELS)
    rate: float = Field(gt=0, le=MAX_RATE_HZ)
    seconds: float
    created_ns: int
    stages: dict[str, list[str]]
    """The names of each stage's arrays."""
    unusable: tuple[str, ...]
    skipped: dict[str, str]

    def array_names(self) -> set[str]:
        return {f"{stage}/{name}" for stage, names in self.stages.items() for name in names}


def calibration_to_bytes(calibration: Calibration) -> bytes:
    stages = calibration.stages
    names = {stage: list(arrays) for stage, arrays in stages.items()}
    header = _CalibrationHeader.model_validate(vars(calibration) | {"stages": names})
    arrays = {f"{stage}/{name}": stages[stage][name] for stage in stages for name in stages[stage]}
    return pack("calibration", header, arrays)


def calibration_from_bytes(content: bytes, origin: str = "The calibration") -> Calibration:
    header, arrays = unpack(content, "calibration", _CalibrationHeader, origin, _REMEDY)
    stages = {
        stage: {name: arrays[f"{stage}/{name}"] for name in names}
        for stage, names in header.stages.items()
    }
    return Calibration(**header.model_dump(exclude={"stages"}), stages=stages)


def save_calibration(path: Path, calibration: Calibration, overwrite: bool = False) -> None:
    with staged(Path(path), overwrite) as draft:
        draft.write_bytes(calibration_to_bytes(calibration))


def load_calibration(path: Path) -> Calibration:
    return calibration_from_bytes(read_archive(Path(path)), str(path))
