"""The conversion of a recording to another format, sample for sample."""

from collections.abc import Callable
from pathlib import Path

from .mne.write import Projectors, save_fif
from .recording import Recording
from .store.output import staged
from .writers import check_output_name, open_writer_like


def export_file(
    recording: Recording,
    path: Path,
    projectors: Projectors = (),
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> None:
    """Write FIF or FIL, by the ending of `path`."""
    check_output_name(path)
    if path.suffix == ".fif":
        with staged(path, overwrite) as draft:
            save_fif(draft, recording, projectors, progress)
        return
    with open_writer_like(recording, path, overwrite) as writer:
        for block in recording.blocks():
            writer.write(block)
            progress((block.stop - recording.first) / recording.samples)
        writer.pad(recording.stop)
        writer.add_events(recording.events)
