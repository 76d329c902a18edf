"""The conversion of a recording to another format, sample for sample."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .mne.write import Projectors, save_fif
from .recording import Recording
from .writers import open_writer_like, staged_recording


def export_file(
    recording: Recording,
    path: Path,
    projectors: Projectors = (),
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> None:
    """Write FIF or FIL, by the ending of `path`."""
    if path.suffix == ".fif":
        with staged_recording(path, overwrite) as draft:
            save_fif(draft, recording, projectors, progress)
        return
    with open_writer_like(recording, path, overwrite) as writer:
        # With no gap to skip, since samples that a file marks as skipped need not be zeros.
        for block in replace(recording, events=()).blocks():
            writer.write(block)
            progress((block.stop - recording.first) / recording.samples)
        writer.add_events(recording.events)
