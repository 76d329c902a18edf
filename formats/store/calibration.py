"""A calibration as one `.npz`."""

from pathlib import Path

from pydantic import PositiveFloat

from ...core.changes import Calibration
from ...core.errors import OpmdError
from ...core.settings import Settings
from ..tables.text import require_file
from .archive import pack, unpack
from .output import staged

_REMEDY = "Make one with `opmd calibrate`."


class _CalibrationHeader(Settings):
    """The JSON header of a calibration: all of it but the arrays."""

    channels: tuple[str, ...]
    rate: PositiveFloat
    seconds: float
    created_ns: int
    stages: dict[str, list[str]]
    """The names of each stage's arrays."""
    unusable: tuple[str, ...]
    skipped: dict[str, str]


def calibration_to_bytes(calibration: Calibration) -> bytes:
    stages = calibration.stages
    names = {stage: list(arrays) for stage, arrays in stages.items()}
    header = _CalibrationHeader.model_validate(vars(calibration) | {"stages": names})
    arrays = {f"{stage}/{name}": stages[stage][name] for stage in stages for name in stages[stage]}
    return pack("calibration", header, arrays)


def calibration_from_bytes(content: bytes, origin: str = "The calibration") -> Calibration:
    header, arrays = unpack(content, "calibration", _CalibrationHeader, origin, _REMEDY)
    try:
        stages = {
            stage: {name: arrays[f"{stage}/{name}"] for name in names}
            for stage, names in header.stages.items()
        }
    except KeyError as error:
        raise OpmdError(f"{origin} is damaged: it lacks the array {error}. {_REMEDY}") from error
    return Calibration(**header.model_dump(exclude={"stages"}), stages=stages)


def save_calibration(path: Path, calibration: Calibration, overwrite: bool = False) -> None:
    with staged(Path(path), overwrite) as draft:
        draft.write_bytes(calibration_to_bytes(calibration))


def load_calibration(path: Path) -> Calibration:
    require_file(path := Path(path))
    return calibration_from_bytes(path.read_bytes(), str(path))
