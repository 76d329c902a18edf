"""A learner's model as one `.npz`."""

from pathlib import Path

from ...core.changes import Model
from .archive import ArchiveHeader, pack, read_archive, unpack

_REMEDY = "Restore it from a copy, or move it away."


class _ModelHeader(ArchiveHeader):
    """The JSON header of a model, with the names of its arrays."""

    sample: int
    stage: str
    due: int
    arrays: list[str]

    def array_names(self) -> set[str]:
        return set(self.arrays)


def model_to_bytes(model: Model) -> bytes:
    names = sorted(model.arrays)
    header = _ModelHeader(sample=model.sample, stage=model.stage, due=model.due, arrays=names)
    return pack("model", header, model.arrays)


def model_from_bytes(content: bytes, origin: str = "The model") -> Model:
    header, arrays = unpack(content, "model", _ModelHeader, origin, _REMEDY)
    return Model(header.sample, header.stage, header.due, arrays)


def load_model(path: Path) -> Model:
    return model_from_bytes(read_archive(Path(path)), str(path))
