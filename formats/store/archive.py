"""An `.npz` of named arrays with one JSON header, and no pickle."""

import io
import json
import math
import zipfile
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError
from ...core.settings import Settings
from ..limits import check_unpacked
from ..tables.text import require_file

FORMAT_VERSION = 1
# NumPy before 2.2 took the argument `allow_pickle` of `savez` for an array, and stored it.
_OWN_MEMBERS = {"format_version", "kind", "header", "allow_pickle"}
_MAX_HEADER_BYTES = 1 << 24


class ArchiveHeader(Settings):
    """The JSON header of an archive."""

    @abstractmethod
    def array_names(self) -> set[str]:
        """The arrays that the archive must hold, and no others."""


Header = TypeVar("Header", bound=ArchiveHeader)


def refuse_newer(origin: object, version: int, known: int) -> None:
    """Raise if a file's format version is later than the one that this release knows."""
    if version > known:
        raise OpmdError(
            f"{origin} has format version {version}, but this opmd reads only version {known}. "
            "Upgrade opmd."
        )


def pack(kind: str, header: ArchiveHeader, arrays: Mapping[str, Array]) -> bytes:
    members: dict[str, Any] = {
        "format_version": np.array(FORMAT_VERSION),
        "kind": np.array(kind),
        "header": np.array(json.dumps(header.model_dump())),
        **{f"arrays/{name}": array for name, array in arrays.items()},
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **members)
    return buffer.getvalue()


def read_archive(path: Path) -> bytes:
    require_file(path)
    check_unpacked(size := path.stat().st_size, size, path)
    return path.read_bytes()


def unpack(
    content: bytes, kind: str, header: type[Header], origin: str, remedy: str
) -> tuple[Header, dict[str, Array]]:
    """`origin` names the file in a message. Each member's checksum is verified.

    No array is unpacked before the sizes and the names have been checked against the headers.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked(sum(m.file_size for m in archive.infolist()), len(content), origin)
            refuse_newer(origin, int(_own_member(archive, "format_version")), FORMAT_VERSION)
            if (found := str(_own_member(archive, "kind"))) != kind:
                raise OpmdError(f"{origin} holds a {found[:40]}, not a {kind}. {remedy}")
            described = header.model_validate(json.loads(str(_own_member(archive, "header"))))
            members = {name: f"arrays/{name}" for name in sorted(described.array_names())}
            held = {name.removesuffix(".npy") for name in archive.namelist()} - _OWN_MEMBERS
            if odd := held ^ {*members.values()}:
                raise OpmdError(
                    f"{origin} is damaged: it and its header disagree on {min(odd)!r:.60}. {remedy}"
                )
            for member in members.values():
                _checked_size(archive, member)
            return described, {name: _load(archive, member) for name, member in members.items()}
    except OpmdError:
        raise
    # zipfile, zlib and NumPy raise a dozen unrelated types between them.
    except Exception as error:
        raise OpmdError(f"{origin} is damaged, or is not an opmd {kind}. {remedy}") from error


def _checked_size(archive: zipfile.ZipFile, member: str) -> int:
    """The member's size in bytes, if the shape that it states fills just that."""
    size = archive.getinfo(f"{member}.npy").file_size
    with archive.open(f"{member}.npy") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
        if stream.tell() + math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{member} has not the size of its shape")
    return size


def _own_member(archive: zipfile.ZipFile, member: str) -> Array:
    if _checked_size(archive, member) > _MAX_HEADER_BYTES:
        raise ValueError(f"{member} is too large")
    return _load(archive, member)


def _load(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(f"{member}.npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
