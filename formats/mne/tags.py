"""The chain of tags in a FIF file, which shows whether the file is whole.

MNE warns alike of a file that was cut between two tags, and of a whole one whose last tag does not
say that it is the last. Only the blocks that are still open tell the two apart.
"""

import gzip
import struct
from pathlib import Path

from ...core.errors import OpmdError
from ..limits import MAX_FIF_PART_BYTES, MAX_UNPACKED_BYTES

_TAG = struct.Struct(">iiii")  # Kind, type, size of the data, and where the next tag is.
_FILE_ID, _BLOCK_START, _BLOCK_END = 100, 104, 105
_REFERENCE_ROLE, _PREVIOUS_FILE = 115, struct.pack(">i", 1)
_NEXT_FOLLOWS = 0


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def require_whole(path: Path) -> bool:
    """Raise unless every block is closed. Returns whether it is a later part of a split file."""
    is_later_part = False
    opened = closed = at = 0
    jumped_to: set[int] = set()
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        while at >= 0:
            stream.seek(at)
            if len(header := stream.read(_TAG.size)) < _TAG.size:
                break
            kind, _, size, following = _TAG.unpack(header)
            if size < 0 or following in jumped_to or (at == 0 and kind != _FILE_ID):
                raise OpmdError(f"{path} is damaged, or not FIF. Check the path, or copy it again.")
            if size > MAX_UNPACKED_BYTES or at > MAX_FIF_PART_BYTES:
                raise OpmdError(
                    f"{path} unpacks to more than a FIF file can hold, so it is damaged. "
                    "Copy it again."
                )
            if kind == 0 and opened == closed:
                # Padding after the end.
                break
            is_later_part |= kind == _REFERENCE_ROLE and stream.read(4) == _PREVIOUS_FILE
            opened, closed = opened + (kind == _BLOCK_START), closed + (kind == _BLOCK_END)
            if following == _NEXT_FOLLOWS:
                at += _TAG.size + size
            else:
                jumped_to.add(at := following)
    if not opened or opened != closed:
        raise OpmdError(f"{path} is cut short: it ends within its data. Copy it again.")
    return is_later_part
