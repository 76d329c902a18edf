"""The check of a FIL recording's length and checksum, and the repair of a torn end."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ...core.errors import OpmdError
from ..tables.text import require_file
from .files import FilFiles, read_sidecar
from .read import measure
from .write import update_sidecar


@dataclass(frozen=True)
class Integrity:
    """The result of checking a `_meg.bin` against its sidecar."""

    checksum: Literal["matches", "differs", "none"]
    closed_with: int | None
    """The number of samples at a clean close, if there was one."""
    torn_bytes: int


def verify(path: Path, progress: Callable[[float], None] = lambda _: None) -> Integrity:
    dtype, channels, samples, torn = measure(path)
    sidecar = read_sidecar(FilFiles(path).sidecar("meg.json"))
    if sidecar.SHA256 is None:
        return Integrity("none", sidecar.Samples, torn)
    digest, size = hashlib.sha256(), samples * channels * dtype.itemsize
    with path.open("rb") as stream:
        while content := stream.read(min(1 << 22, size - stream.tell())):
            digest.update(content)
            progress(stream.tell() / size)
    checksum = "matches" if digest.hexdigest() == sidecar.SHA256 else "differs"
    return Integrity(checksum, sidecar.Samples, torn)


def repair(path: Path) -> int:
    """Cut off a torn last sample, and return its number of bytes. No whole sample is touched."""
    require_file(path)
    if not path.name.endswith("meg.bin"):
        raise OpmdError(f"Only a _meg.bin can be repaired. Copy {path} again from its source.")
    size = path.stat().st_size
    _, _, samples, torn = measure(path)
    if not torn:
        return 0
    if path.stat().st_size != size:
        raise OpmdError(f"{path} is still being written. Stop its recorder first.")
    os.truncate(path, size - torn)
    closed_with = read_sidecar(FilFiles(path).sidecar("meg.json")).Samples
    if closed_with is not None and samples < closed_with:
        # The checksum covered samples that are gone. What was lost stays on record.
        update_sidecar(path, Samples=None, SHA256=None, RepairedFromSamples=closed_with)
    return torn
