"""The commands `clean`, `calibrate` and `compare` as Python calls, on MNE's Raw or on files."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Literal, TypeAlias

import mne
import numpy as np

from ..core.changes import Calibration
from ..core.errors import ConfigError
from ..formats.inputs import protecting_inputs
from ..formats.readers import open_raw, open_recording
from ..formats.recording import ReadOptions, Recording
from ..formats.store.calibration import save_calibration
from ..formats.store.output import refuse_existing
from ..pipeline.config.parsing import Layer, from_options, parse, read_options, read_toml
from ..pipeline.config.schema import Config
from .calibration import calibrate_recording, configured_calibration
from .comparison.excerpt import DEFAULT_S
from .comparison.outcome import MethodComparison
from .comparison.procedure import ComparisonRun
from .in_memory import clean_to_raw

AnyPath: TypeAlias = str | PathLike[str]
Source: TypeAlias = mne.io.BaseRaw | AnyPath


def clean(
    raw: Source,
    *,
    empty_room: Source | None = None,
    calibration: Calibration | AnyPath | None = None,
    stream: Literal["clean", "fast"] = "clean",
    config: AnyPath | None = None,
    stages: str | Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    **read: Any,
) -> mne.io.BaseRaw:
    """Clean a recording, as `opmd clean` does.

    Parameters
    ----------
    raw : mne.io.Raw or path-like
        Raw data, loaded or not, or a file of any format that opmd reads. It is not changed.
    empty_room : mne.io.Raw or path-like, optional
        A recording of the same sensors with nobody in the room, at best of 60 s.
    calibration : Calibration or path-like, optional
        In place of `empty_room`: what `calibrate` returned, or what `--calibration` takes.
    stream : {"clean", "fast"}
        Windowed, or with no look-ahead.
    config : path-like, optional
        A TOML configuration.
    stages : str or sequence of str, optional
        The chain, such as ``["filter", "hfc"]``.
    settings : mapping, optional
        As `--set`, such as ``{"fsssc.gamma": 100}`` or ``{"fsssc": {"gamma": 100}}``.
    **read
        `rate`, `unit`, `volts_per_nt`, `layout` and `references`: see `ReadOptions`. They apply to
        the empty room too.

    Returns
    -------
    cleaned : mne.io.Raw
        In memory, with the channels, geometry, annotations and `first_samp` of `raw`. Bad
        channels read 0. Triggers, bursts and models are added as annotations. `chain_forward`
        takes it.

    Raises
    ------
    OpmdError
        If a recording cannot be read, a setting is wrong, or the empty room does not suit.

    Examples
    --------
    >>> cleaned = offline.clean(raw, empty_room=empty)
    """
    if stream not in ("clean", "fast"):
        raise ConfigError(f"There is no stream {stream!r}. Choose 'clean' or 'fast'.")
    chosen, options = _config(config, stages, settings), _options(read)
    with _open(raw, options) as recording:
        fitted = _calibration(empty_room, calibration, chosen, options)
        source = raw if isinstance(raw, mne.io.BaseRaw) else None
        return clean_to_raw(recording, chosen, fitted, stream, source)


@protecting_inputs()
def calibrate(
    empty_room: Source,
    output: AnyPath | None = None,
    *,
    seconds: float | None = None,
    overwrite: bool = False,
    config: AnyPath | None = None,
    stages: str | Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    **read: Any,
) -> Calibration:
    """Fit a calibration to an empty room, as `opmd calibrate` does.

    Parameters
    ----------
    empty_room : mne.io.Raw or path-like
        A recording with nobody in the room. It is not changed.
    output : path-like, optional
        Also write the calibration to this `.npz` file, for the commands and the daemon.
    seconds : float, optional
        How much to fit. By default the first 120 s.
    overwrite : bool
        Replace `output` if it exists.
    config, stages, settings, **read
        As for `clean`.

    Returns
    -------
    calibration : Calibration
        For `clean`, on any number of recordings.

    Raises
    ------
    OpmdError
        If the recording cannot be read, is too short, or has been cleaned.
    """
    chosen = _config(config, stages, settings)
    with _open(empty_room, _options(read)) as recording:
        if output is not None:
            refuse_existing(Path(output), overwrite)
        calibration = calibrate_recording(recording, chosen, seconds)
    if output is not None:
        save_calibration(Path(output), calibration, overwrite)
    return calibration


def compare(
    raw: Source,
    *,
    empty_room: Source | None = None,
    calibration: Calibration | AnyPath | None = None,
    seconds: float = DEFAULT_S,
    progress: Callable[[float], None] | None = None,
    config: AnyPath | None = None,
    stages: str | Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    **read: Any,
) -> MethodComparison:
    """Compare opmd with regression, HFC, AMM, SSP and S3P, as `opmd compare` does.

    Parameters
    ----------
    raw : mne.io.Raw or path-like
        Raw data of 20 s or more. It is not changed.
    empty_room, calibration : optional
        As for `clean`. SSP and S3P need one of them.
    seconds : float
        How much of the recording to use.
    progress : callable, optional
        It is called with the fraction that is done.
    config, stages, settings, **read
        As for `clean`. They set opmd's own chain, and the `filter` stage of all methods.

    Returns
    -------
    comparison : MethodComparison
        `print` it for the table. `to_dict` gives the figures, and `save` writes the page.

    Raises
    ------
    OpmdError
        If the recording is too short or has been cleaned, or the empty room does not suit.
    """
    options = _options(read)
    with _open(raw, options) as recording:
        procedure = ComparisonRun(recording, _config(config, stages, settings), seconds)
    fitted = _calibration(empty_room, calibration, procedure.room_config(), options)
    return MethodComparison(
        procedure.run(fitted, progress or (lambda _: None)), recording.path.name
    )


def _open(source: Source, options: ReadOptions) -> Recording:
    if isinstance(source, mne.io.BaseRaw):
        return open_raw(source, options)
    if not isinstance(source, str | PathLike):
        raise ConfigError(
            f"opmd takes continuous data, and not {type(source).__name__}. Pass an mne.io.Raw or "
            "the path of a recording."
        )
    return open_recording(Path(source), options)


def _calibration(
    empty_room: Source | None,
    calibration: Calibration | AnyPath | None,
    config: Config,
    options: ReadOptions,
) -> Calibration | None:
    if empty_room is not None and calibration is not None:
        raise ConfigError("Both an empty room and a calibration were given. Pass one of them.")
    if isinstance(calibration, Calibration):
        return calibration
    if isinstance(calibration, str | PathLike):
        config = config.model_copy(update={"calibration": Path(calibration)})
    elif (room := calibration if empty_room is None else empty_room) is not None:
        with _open(room, options) as recording:
            return calibrate_recording(recording, config)
    return configured_calibration(config, options)


def _config(
    path: AnyPath | None, stages: str | Sequence[str] | None, settings: Mapping[str, Any] | None
) -> Config:
    if not isinstance(settings, Mapping | None):
        raise ConfigError('`settings` is a dict, such as {"fsssc.gamma": 100}.')
    layers = [read_toml(Path(path))] if path is not None else []
    for key, value in (settings or {}).items():
        table = _plain(value)
        for name in reversed(str(key).split(".")):
            table = {name: table}
        layers.append(Layer(table))
    return parse(Config, *layers, from_options({"stages": _plain(stages)}))


def _options(read: Mapping[str, Any]) -> ReadOptions:
    if unknown := read.keys() - ReadOptions.model_fields.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return read_options(None, **_plain(read))


def _plain(value: Any) -> Any:
    """A value as a TOML file would hold it."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return fspath(value) if isinstance(value, PathLike) else value
