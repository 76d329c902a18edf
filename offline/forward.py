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
from ..pipeline.config.schema import chain_spec_for
from .provenance import Provenance, fixed_projections, has_first_fsssc, listed_bad, run_of

if TYPE_CHECKING:
    from mne import Forward
    from mne.io import BaseRaw

_MAX_INSTANTS = 24
_STEP_HZ = 0.5


class ChainedForward(NamedTuple):
    """A forward model after the cleaning, with the rank of the cleaned data."""

    forward: "Forward"
    rank: dict[str, int]
    """For the `rank` argument of MNE's covariances, inverse operators and beamformers."""


def chain_forward(
    forward: "Forward",
    recording: "str | PathLike[str] | BaseRaw",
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
    recording : path-like or mne.io.Raw
        A cleaned stream of `opmd record`, the output of `opmd clean` with its `.chain` folder, or
        the Raw that `offline.clean` returned. That may have been copied, cropped or filtered.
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
    provenance, offset_s, length_s = _provenance_of(recording)
    opened = provenance.recording
    if not 0 <= band_hz[0] <= band_hz[1] <= opened.rate / 2:
        raise ConfigError(f"Give band_hz as (low, high), within 0 to {opened.rate / 2:g} Hz.")
    times_s = offset_s + _times_s(length_s, start_s, stop_s)
    instants = opened.first + np.minimum(np.round(times_s * opened.rate), opened.samples - 1)
    chain = _chain(provenance)
    layout = chain.spec.layout
    names, modelled = [layout.names[row] for row in layout.field_rows], forward["sol"]["row_names"]
    if foreign := [name for name in modelled if name not in names]:
        raise OpmdError(
            f"The forward model has channels that {opened.path} lacks: {listing(foreign)}. "
            "Make it from this recording's own `info`."
        )
    rows = np.array([names.index(name) for name in modelled])

    frequencies = np.linspace(*band_hz, 1 + int(min(200, np.ptp(band_hz) / _STEP_HZ)))
    unit = np.eye(len(layout))[:, layout.field_rows]
    response = np.zeros((len(rows), len(names)))
    for bad in _replayed(chain, provenance, instants):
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
        if (provenance := Provenance.stored_with(recording)) is None:
            return []
    chain = _chain(provenance)
    for change in provenance.changes:
        chain.apply(change)
    return fixed_projections(chain, listed_bad(recording, chain, recording.events))


def _provenance_of(source: "str | PathLike[str] | BaseRaw") -> tuple[Provenance, float, float]:
    """With the start and the length, in seconds, of the part that a cropped Raw still holds."""
    if isinstance(source, str | PathLike):
        with open_recording(Path(source)) as opened:
            if provenance := Provenance.stored_with(opened):
                return provenance, 0.0, opened.samples / opened.rate
        raise OpmdError(
            f"No chain is stored with {source}. Name a clean or fast stream in the folder "
            "that `opmd record` wrote, or a file from `opmd clean` with its .chain folder."
        )
    if not isinstance(provenance := getattr(source, "provenance", None), Provenance):
        raise OpmdError(
            f"This {type(source).__name__} holds no chain. Pass the Raw that `offline.clean` "
            "returned, or the path of a file from `opmd clean`."
        )
    whole = provenance.recording
    offset_s = source.first_time - (whole.first_samp or 0) / whole.rate
    return provenance, max(0.0, offset_s), source.n_times / source.info["sfreq"]


def _chain(provenance: Provenance) -> Chain:
    recording, config = provenance.recording, provenance.config
    spec = chain_spec_for(config, recording.layout, recording.rate)
    # A description without this key is from the first release.
    old = any("absorbed_by" not in stage for stage in recording.details.get("Chain") or ())
    spec = replace(spec, first_version=has_first_fsssc(recording))
    if spec.stages is not None:
        # The recording has the channels that such a stage adds.
        stages = tuple(name for name in spec.stages if not STAGES[name].is_readout)
        spec = replace(spec, stages=stages, with_bypassed=old)
    return Chain(spec, "fast" if recording.stream == "fast" else "clean", provenance.calibration)


def _times_s(length_s: float, start_s: float, stop_s: float | None) -> Array:
    """Instants spread evenly over the time range."""
    stop_s = length_s if stop_s is None else stop_s
    if not 0 <= start_s <= stop_s <= length_s:
        raise ConfigError(f"Give start_s and stop_s in order, within 0 to {length_s:g} s.")
    count = int(min(_MAX_INSTANTS, 1 + stop_s - start_s))
    return start_s + (stop_s - start_s) * (np.arange(count) + 0.5) / count


def _replayed(chain: Chain, provenance: Provenance, instants: Array) -> Iterator[Bad]:
    """Bring the chain to each instant in turn, and yield the channels that were masked then."""
    recording, changes = provenance.recording, list(provenance.changes)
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
