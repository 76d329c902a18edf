"""Binary samples with all channels of one sample together, read without mapping the file."""

from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from ...core.block import Array
from ...core.errors import OpmdError


class Interleaved:
    """An open binary file of (samples, channels) values of one type. The caller closes it."""

    def __init__(self, file: IO[bytes], dtype: DTypeLike, channels: int) -> None:
        self._file = file
        self._dtype = np.dtype(dtype)
        self._channels = channels
        self.appended = 0

    def append(self, data: Array) -> None:
        self._file.seek(self.appended * self._channels * self._dtype.itemsize)
        with np.errstate(over="ignore"):
            self._file.write(np.ascontiguousarray(data.T, self._dtype).tobytes())
        self.appended += data.shape[1]

    def read(self, offset: int, samples: int) -> Array:
        """(channels, samples)."""
        width = self._channels * self._dtype.itemsize
        self._file.seek(offset * width)
        if len(content := self._file.read(samples * width)) < samples * width:
            raise OpmdError(f"{self._file.name} became shorter while it was read. Try again.")
        return np.frombuffer(content, self._dtype).reshape(samples, self._channels).T
