"""An `.npz` of named arrays with one JSON header, and no pickle."""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from ...core.block import Array
from ...core.errors import OpmdError

FORMAT_VERSION = 1
_MAX_BYTES = 1 << 32

Header = TypeVar("Header", bound=BaseModel)


def refuse_newer(origin: object, version: int, known: int) -> None:
    """Raise if a file's format version is later than the one that this release knows."""
    if version > known:
        raise OpmdError(
            f"{origin} has format version {version}, but this opmd reads only version {known}. "
            "Upgrade opmd."
        )


def pack(kind: str, header: BaseModel, arrays: Mapping[str, Array]) -> bytes:
    members: dict[str, Any] = {
        "format_version": np.array(FORMAT_VERSION),
        "kind": np.array(kind),
        "header": np.array(json.dumps(header.model_dump())),
        **{f"arrays/{name}": array for name, array in arrays.items()},
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **members)
    return buffer.getvalue()


def unpack(
    content: bytes, kind: str, header: type[Header], origin: str, remedy: str
) -> tuple[Header, dict[str, Array]]:
    """`origin` names the file in a message. Each member's checksum is verified."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError("too large")
            members = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
        # NumPy before 2.2 took this argument of `savez` for an array, and stored it.
        members.pop("allow_pickle", None)
        refuse_newer(origin, int(members.pop("format_version")), FORMAT_VERSION)
        if (found := str(members.pop("kind"))) != kind:
            raise OpmdError(f"{origin} holds a {found}, not a {kind}. {remedy}")
        described = header.model_validate(json.loads(str(members.pop("header"))))
    except OpmdError:
        raise
    # zipfile, zlib and NumPy raise a dozen unrelated types between them.
    except Exception as error:
        raise OpmdError(f"{origin} is damaged, or is not an opmd {kind}. {remedy}") from error
    return described, {name.removeprefix("arrays/"): array for name, array in members.items()}
