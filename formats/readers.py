"""The one entry to recordings of any format, with the user's options applied."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import ConfigError, OpmdError, listing, suggest
from ..core.layout import Channel, ChannelKind
from .fil.read import read_fil
from .inherited import apply_sidecars
from .inputs import note_input
from .layouts import apply_layout, without_placeholders
from .limits import check_channels, check_length, check_rate
from .mne.read import read_with_mne, recording_of
from .recording import ReadOptions, Recording
from .tables.units import QUSPIN_VOLTS_PER_NT, TESLA
from .vendors.cmeg import read_cmeg
from .vendors.csv_file import read_csv
from .vendors.lvm import read_lvm
from .vendors.tdms import read_tdms

if TYPE_CHECKING:
    from mne.io import BaseRaw

log = logging.getLogger(__name__)

Reader = Callable[[Path, ReadOptions, ExitStack], Recording]
"""Opens one format. What must be closed with the recording goes onto the stack."""

_BY_ENDING: dict[str, Reader] = {
    "meg.bin": read_fil,
    ".csv": read_csv,
    ".tsv": read_csv,
    ".txt": read_csv,
    ".lvm": read_lvm,
    ".cmeg": read_cmeg,
    ".tdms": read_tdms,
}
_SIDECARS = ("channels.tsv", "_events.tsv", "meg.json", "coordsystem.json", "_sessioninfo.txt")


def open_recording(path: Path | str, options: ReadOptions | None = None) -> Recording:
    """Open a recording, to read it in SI units.

    Parameters
    ----------
    path : Path or str
        The file of samples, whose ending gives the format: FIL (`_meg.bin`), CSV (`.csv`, `.tsv`,
        `.txt`), `.lvm`, `.cMEG`, `.tdms`, or FIF and whatever else `mne.io.read_raw` opens.
        Sidecars are found beside it.
    options : ReadOptions, optional
        What the file does not say, or says wrongly: its rate, unit, gain, layout and references.

    Returns
    -------
    Recording
        Open, with its samples still on the disk. Use it in `with`, or call its `close`.

    Raises
    ------
    OpmdError
        If the file is missing, empty or damaged, or if it does not state its rate or unit and
        `options` does not either.

    Notes
    -----
    Lesser faults, such as a torn last sample, are logged as warnings.

    Examples
    --------
    >>> with open_recording("bench.csv", ReadOptions(unit="pT")) as recording:
    ...     tesla = recording.read(recording.first, recording.samples)
    """
    path, options = Path(path), options or ReadOptions()
    if not path.exists():
        raise OpmdError(f"{path} does not exist. Check the path.")
    if path.is_dir() and not path.suffix:
        raise OpmdError(f"{path} is a folder. Name a recording in it, such as run-01_raw_meg.bin.")
    if path.is_file() and not path.stat().st_size:
        raise OpmdError(f"{path} is empty: it holds no samples. Record it, or copy it, again.")
    note_input(path)
    name = path.name.lower()
    if name.endswith(_SIDECARS):
        raise OpmdError(f"{path} is a sidecar. Name the _meg.bin or .cMEG file beside it.")
    reader = next((read for end, read in _BY_ENDING.items() if name.endswith(end)), read_with_mne)
    with ExitStack() as resources:
        recording = reader(path, options, resources)
        _check_size(recording)
        if reader is read_with_mne:
            apply_sidecars(recording, options)
        _apply_options(recording, options)
        recording.resources = resources.pop_all()
    return recording


def open_raw(raw: "BaseRaw", options: ReadOptions | None = None) -> Recording:
    """An MNE Raw as a recording. No sidecar is read, since the Raw may differ from its file."""
    options, source = options or ReadOptions(), next(filter(None, raw.filenames), None)
    if source:
        note_input(Path(source))
    recording = recording_of(raw, Path(Path(source).name if source else "the Raw"), options)
    recording.is_single = recording.is_single and not raw.preload
    _check_size(recording)
    _apply_options(recording, options)
    return recording


def _check_size(recording: Recording) -> None:
    path = recording.path
    if not recording.samples:
        raise OpmdError(f"{path} holds no whole sample. Record it, or copy it, again.")
    check_rate(recording.rate, path)
    check_channels(len(recording.layout), path)
    check_length(recording.samples, len(recording.layout), path)


def _apply_options(recording: Recording, options: ReadOptions) -> None:
    _check_duration(recording)
    _apply_kinds(recording, options)
    _apply_unit(recording, options)
    if options.layout:
        placed = apply_layout(recording.layout, options.layout)
        recording.layout, factors = placed.with_gains_applied()
        recording.scale = recording.scale * factors
    recording.layout = without_placeholders(recording.layout, recording.path)
    for warning in recording.warnings:
        log.warning("%s: %s", recording.path, warning)


def _check_duration(recording: Recording) -> None:
    """Warn if a sidecar says that more was recorded. The claim does not pass on to a copy."""
    recording.details = details = dict(recording.details)
    stated_s, held_s = details.pop("RecordingDuration", None), recording.samples / recording.rate
    if not isinstance(stated_s, int | float) or not 0 < stated_s < 1e9:
        return
    rounding_s = 0.5 if stated_s == round(stated_s) else 0.05
    if stated_s - held_s > max(min(rounding_s, 0.02 * stated_s), 2 / recording.rate):
        recording.warnings.append(
            f"It is incomplete: its sidecar says {stated_s:g} s, but it holds {held_s:g} s. "
            "Check that it was copied whole, with all its parts."
        )


def _apply_kinds(recording: Recording, options: ReadOptions) -> None:
    layout = recording.layout
    kinds: dict[str, ChannelKind] = {}
    if not len(layout.field_rows):
        if not options.unit or not len(layout.rows("aux")):
            raise ConfigError(
                f"{recording.path} has no channel of magnetic field. If its channels are "
                "magnetometers, pass --unit with the unit of their values."
            )
        kinds = {layout.names[row]: "primary" for row in layout.rows("aux")}
    if options.references is not None:
        kinds |= {layout.names[row]: "primary" for row in layout.rows("reference")}
        for name in options.references:
            if name not in layout.names:
                raise ConfigError(
                    f"--references: {recording.path} has no channel {name!r}. "
                    f"{suggest(name, layout.names)}"
                )
            kinds[name] = "reference"

    def retyped(row: int, channel: Channel) -> Channel:
        if channel.name not in kinds:
            return channel
        if not channel.is_field and channel.unit != "T":
            recording.scale[row] = np.nan
            channel = replace(channel, unit="T", limit=None)
        return replace(channel, kind=kinds[channel.name])

    channels = tuple(retyped(*entry) for entry in enumerate(layout.channels))
    recording.layout = replace(layout, channels=channels)


def _apply_unit(recording: Recording, options: ReadOptions) -> None:
    layout, scale = recording.layout, recording.scale
    rows, stated = layout.field_rows, scale.copy()
    gain = options.volts_per_nt or QUSPIN_VOLTS_PER_NT
    if options.unit in TESLA:
        scale[rows] = TESLA[options.unit]
    elif options.unit == "V" or recording.in_volts:
        own_gain = recording.in_volts and not options.volts_per_nt
        unknown = rows[np.isnan(scale[rows])] if own_gain else rows
        if len(unknown) and not options.volts_per_nt:
            log.info("%s: volts are read at QuSpin's usual gain, %g V/nT.", recording.path, gain)
        scale[unknown] = 1e-9 / gain
    if unknown := [layout.names[row] for row in rows if np.isnan(scale[row])]:
        raise ConfigError(
            f"{recording.path} does not state the unit of {listing(unknown, limit=4)}. "
            "Pass --unit with T, nT, pT, fT or V."
        )
    channels = tuple(
        replace(channel, limit=channel.limit * float(factor)) if channel.limit else channel
        for channel, factor in zip(layout.channels, scale / stated, strict=True)
    )
    recording.layout = replace(layout, channels=channels)
