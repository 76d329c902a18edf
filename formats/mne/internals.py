"""All that opmd takes from MNE's internals, since MNE has no public means for these two jobs.

tests/formats/mne/test_internals.py names what to mend when a release of MNE changes them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array
from ...core.errors import OpmdError

if TYPE_CHECKING:
    from mne import Forward, Info
    from mne.io import BaseRaw

# MNE starts again from this entry whenever it changes the sources' orientations, as its inverse
# methods do, or saves a model. It offers no call that sets it.
_ORIGINAL_GAIN = "_orig_sol"


def streamed_raw(
    info: "Info", first_samp: int, samples: int, read: Callable[[int, int], Array]
) -> "BaseRaw":
    """A Raw that is fit only for `save`, which then calls `read(offset, samples)` for each buffer.

    MNE saves nothing but a Raw, and its public one, `RawArray`, holds every sample in memory.
    """
    import mne

    class StreamedRaw(mne.io.BaseRaw):
        """A Raw that reads each sample only when it is asked for."""

        def __getitem__(self, item: Any) -> tuple[Array, Array]:
            picks, span = item
            span = span if isinstance(span, slice) else slice(span, span + 1)
            start, stop, _ = span.indices(samples)
            return read(start, stop - start)[picks], np.arange(start, stop) / info["sfreq"]

        @property
        def times(self) -> Array:
            # Saving needs only their number and the first, and all would grow with the recording.
            return np.broadcast_to(0.0, samples)

    return StreamedRaw(info, first_samps=(first_samp,), last_samps=(first_samp + samples - 1,))


def with_gain(forward: "Forward", change: Callable[[Array, bool], Array]) -> "Forward":
    """A copy of a forward model with another gain.

    `change` gets a (channels, columns) gain, and whether its columns are each source's x, y and z.
    """
    if (original := forward.get(_ORIGINAL_GAIN)) is None:
        raise OpmdError(
            "This version of MNE stores a forward model in a way that opmd does not know, "
            "and would undo the change of its gain. Upgrade opmd."
        )
    result = forward.copy()
    result["sol"]["data"] = change(forward["sol"]["data"], False)
    result[_ORIGINAL_GAIN] = change(original, original.shape[1] > forward["nsource"])
    return result
