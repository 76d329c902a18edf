"""Putting a forward model through the chain that cleaned a recording."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.block import Array, Bad
from ..core.errors import ConfigError, OpmdError, listing
from ..core.spans import bad_spans, masked_within
from ..dsp.chain.chain import Chain
from ..dsp.geometry.head import find_sphere, lead_field
from ..dsp.stages.registry import STAGES
from ..formats.mne.internals import with_gain
from ..formats.readers import open_recording
from ..formats.recording import Recording
from ..formats.store.run_paths import RunPaths
from ..pipeline.config.schema import chain_spec_for, load_config
from .provenance import fixed_projections, has_first_fsssc, listed_bad, run_of

if TYPE_CHECKING:
    from mne import Forward

_MAX_INSTANTS = 24
_STEP_HZ = 0.5


class ChainedForward(NamedTuple):
    """A forward model after the cleaning, with the rank of the cleaned data."""

    forward: "Forward"
    rank: dict[str, int]
    """For the `rank` argument of MNE's covariances, inverse operators and beamformers."""


def chain_forward(
    forward: "Forward",
    recording: str | PathLike[str],
    band_hz: tuple[float, float] = (2.0, 40.0),
    start_s: float = 0.0,
    stop_s: float | None = None,
) -> ChainedForward:
    """Put a forward model through the chain that cleaned a recording.

    The gain is the real part of the chain's response, averaged over a band and a time. The
    `filter` stage is left out: it changes a source's time course and not its pattern.

    Parameters
    ----------
    forward : mne.Forward
        A model made from the cleaned recording's own `info`. It is not changed.
    recording : path-like
        A cleaned stream of `opmd record`, or the output of `opmd clean` with its `.chain` folder.
    band_hz : tuple of float
        The lowest and highest frequency. Give one twice to have the gain there alone.
    start_s, stop_s : float
        The times, in seconds after the file's start. By default the whole file. Give one twice to
        have the gain at that instant alone.

    Returns
    -------
    forward : mne.Forward
        A copy, as the cleaning has left it.
    rank : dict
        For the `rank` argument of MNE's covariances, inverse operators and beamformers.

    Raises
    ------
    OpmdError
        If no chain is stored with the recording, the model has channels that the recording lacks,
        or the band or the times lie outside the recording.
    """
    with open_recording(Path(recording)) as opened:
        run = _cleaning_run(opened)
    if run is None:
        raise OpmdError(
            f"No chain is stored with {recording}. Name a clean or fast stream in the folder "
            "that `opmd record` wrote, or a file from `opmd clean` with its .chain folder."
        )
    if not 0 <= band_hz[0] <= band_hz[1] <= opened.rate / 2:
        raise ConfigError(f"Give band_hz as (low, high), within 0 to {opened.rate / 2:g} Hz.")
    chain, instants = _chain(opened, run), _instants(opened, start_s, stop_s)
    layout = chain.spec.layout
    names, modelled = [layout.names[row] for row in layout.field_rows], forward["sol"]["row_names"]
    if foreign := [name for name in modelled if name not in names]:
        raise OpmdError(
            f"The forward model has channels that {recording} lacks: {listing(foreign)}. "
            "Make it from this recording's own `info`."
        )
    rows = np.array([names.index(name) for name in modelled])

    frequencies = np.linspace(*band_hz, 1 + int(min(200, np.ptp(band_hz) / _STEP_HZ)))
    unit = np.eye(len(layout))[:, layout.field_rows]
    response = np.zeros((len(rows), len(names)))
    for bad in _replayed(chain, opened, run, instants):
        for hz in frequencies:
            response += np.real(chain.response(hz, unit, bad, temporal=False))[
                layout.field_rows[rows]
            ]
    response /= len(instants) * len(frequencies)

    others = np.setdiff1d(np.arange(len(names)), rows)
    # (others, sources, 3). MNE models no references, yet the brain reaches them too.
    at_others = _sphere_gain(forward, chain, layout.field_rows[others])
    along = forward["source_nn"].reshape(forward["nsource"], -1, 3)

    def through(gain: Array, cartesian: bool) -> Array:
        rest = at_others if cartesian else np.einsum("csx,skx->csk", at_others, along)
        rest = rest.reshape(len(others), gain.shape[1])
        return response[:, rows] @ gain + response[:, others] @ rest

    result = with_gain(forward, through)
    masked = listed_bad(opened, chain, opened.events)
    unmodelled = {*layout.rows("primary")} & {*layout.field_rows[others]} - {*masked}
    return ChainedForward(result, {"mag": max(0, chain.rank(masked) - len(unmodelled))})


def chain_projectors(path: Path) -> list[tuple[str, Array]]:
    """By stage, the (vectors, field channels) that the cleaning of a file has projected out."""
    if run_of(path) is None:
        return []
    with open_recording(path) as recording:
        if (run := _cleaning_run(recording)) is None:
            return []
    chain = _chain(recording, run)
    for change in run.changes():
        chain.apply(change)
    return fixed_projections(chain, listed_bad(recording, chain, recording.events))


def _cleaning_run(recording: Recording) -> RunPaths | None:
    return run_of(recording.path) if recording.is_cleaned else None


def _chain(recording: Recording, run: RunPaths) -> Chain:
    config = load_config(run=run)
    spec = chain_spec_for(config, recording.layout, recording.rate)
    # A description without this key is from the first release.
    old = any("absorbed_by" not in stage for stage in recording.details.get("Chain") or ())
    spec = replace(spec, first_version=has_first_fsssc(recording))
    if spec.stages is not None:
        # The recording has the channels that such a stage adds.
        stages = tuple(name for name in spec.stages if not STAGES[name].is_readout)
        spec = replace(spec, stages=stages, with_bypassed=old)
    return Chain(spec, "fast" if recording.stream == "fast" else "clean", config.load_calibration())


def _instants(recording: Recording, start_s: float, stop_s: float | None) -> Array:
    """Samples spread evenly over the time range."""
    length_s = recording.samples / recording.rate
    stop_s = length_s if stop_s is None else stop_s
    if not 0 <= start_s <= stop_s <= length_s:
        raise ConfigError(f"Give start_s and stop_s in order, within 0 to {length_s:g} s.")
    count = int(min(_MAX_INSTANTS, 1 + stop_s - start_s))
    times = start_s + (stop_s - start_s) * (np.arange(count) + 0.5) / count
    return recording.first + np.minimum(np.round(times * recording.rate), recording.samples - 1)


def _replayed(chain: Chain, recording: Recording, run: RunPaths, instants: Array) -> Iterator[Bad]:
    """Bring the chain to each instant in turn, and yield the channels that were masked then."""
    changes = run.changes()
    spans = bad_spans(recording.events, recording.first, recording.stop)
    for sample in instants:
        while changes and changes[0].sample <= sample:
            chain.apply(changes.pop(0))
        yield tuple(sorted(map(chain.layout.index, masked_within(spans, sample, sample + 1))))


def _sphere_gain(forward: "Forward", chain: Chain, rows: Array) -> Array:
    """(rows, sources, 3) in the head's frame, for channels that the forward model lacks."""
    layout = chain.spec.layout
    gain = np.zeros((len(rows), forward["nsource"], 3))
    placed = layout.placed[rows]
    if placed.any() and (sphere := find_sphere(layout, chain.spec.head)):
        transform = forward["info"]["dev_head_t"]
        to_head = np.eye(4) if transform is None else transform["trans"]
        rotation, shift = to_head[:3, :3], to_head[:3, 3]
        gain[placed] = lead_field(
            layout.positions[rows[placed]] @ rotation.T + shift,
            layout.orientations[rows[placed]] @ rotation.T,
            rotation @ sphere.origin + shift,
            forward["source_rr"],
        )
    return gain
