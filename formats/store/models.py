"""A learner's model as one `.npz`."""

from pathlib import Path

from ...core.changes import Model
from ...core.errors import OpmdError
from ...core.settings import Settings
from ..tables.text import require_file
from .archive import pack, unpack

_REMEDY = "Restore it from a copy, or move it away."


class _ModelHeader(Settings):
    """The JSON header of a model, with the names of its arrays."""

    sample: int
    stage: str
    due: int
    arrays: list[str]


def model_to_bytes(model: Model) -> bytes:
    names = sorted(model.arrays)
    header = _ModelHeader(sample=model.sample, stage=model.stage, due=model.due, arrays=names)
    return pack("model", header, model.arrays)


def model_from_bytes(content: bytes, origin: str = "The model") -> Model:
    header, arrays = unpack(content, "model", _ModelHeader, origin, _REMEDY)
    if sorted(arrays) != header.arrays:
        raise OpmdError(f"{origin} is damaged: some of its arrays are missing. {_REMEDY}")
    return Model(header.sample, header.stage, header.due, arrays)


def load_model(path: Path) -> Model:
    require_file(path := Path(path))
    return model_from_bytes(path.read_bytes(), str(path))
