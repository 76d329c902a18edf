"""A layout as MNE's `Info`, and back."""

from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array
from ...core.frames import Vector, as_transform, as_vector, transformed
from ...core.layout import Channel, ChannelKind, Layout
from ..tables.dates import to_datetime, to_unix_ns
from ..tables.units import direction

if TYPE_CHECKING:
    from mne import Info

_TYPES = {"primary": "mag", "reference": "ref_meg", "trigger": "stim", "aux": "misc"}
# By FIFF's numbers, which are part of the format.
_KINDS: dict[int, ChannelKind] = {1: "primary", 301: "reference", 3: "trigger"}
_UNITS = {112: "T", 201: "T/m", 107: "V"}
_FIDUCIALS = {1: "lpa", 2: "nasion", 3: "rpa"}
_CARDINAL, _HEAD_COIL, _HEAD_SHAPE = 1, 2, 4
_DEVICE_FRAME = 1
# The types of auxiliary channel that both know: BIDS's name, and MNE's.
_AUX_TYPES = {
    **{name.upper(): name for name in ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "resp")},
    "GSR": "gsr",
    "TEMP": "temperature",
    "HLU": "chpi",
    "SYSCLOCK": "syst",
    "VEOG": "eog",
    "HEOG": "eog",
}
ELECTRODE_TYPES = ("EEG", "ECOG", "SEEG", "DBS")
"""MNE counts these among the data channels, for all of which a header's filters must hold."""


def to_info(
    layout: Layout,
    rate: float,
    *,
    line_hz: float | None = None,
    bads: Collection[str] = (),
    start_ns: int = 0,
    first: int = 0,
    template: "Info | None" = None,
    aux_types: Mapping[str, str] | None = None,
) -> "Info":
    """QuSpin coils with the layout's geometry. `start_ns` is the time of the sample `first`.

    What a layout does not hold (coil types, electrodes, subject, projectors) comes from `template`.
    """
    import mne

    special = {name: _AUX_TYPES.get(kind) for name, kind in (aux_types or {}).items()}
    types = [(c.kind == "aux" and special.get(c.name)) or _TYPES[c.kind] for c in layout.channels]
    info = mne.create_info(list(layout.names), rate, types)  # pyright: ignore[reportArgumentType]
    for entry, channel in zip(info["chs"], layout.channels, strict=True):
        _describe(entry, channel)
    info = _with_head(info, layout)
    if template is not None:
        info = _merge(info, layout, template)
    info["line_freq"] = line_hz
    info["bads"] = [name for name in layout.names if name in bads]
    if start_ns:
        # MNE dates sample 0, not the first sample.
        info.set_meas_date(to_datetime(start_ns - _elapsed_ns(first, rate)))
    return info


def device_to_head(layout: Layout) -> Array:
    """4 × 4: the layout's own, else the one that its fiducials define, else the identity."""
    transform = layout.head_transform()
    return np.eye(4) if transform is None else transform


def from_info(info: "Info") -> Layout:
    transform = np.eye(4) if info["dev_head_t"] is None else info["dev_head_t"]["trans"]
    head = from_points(info["dig"] or (), np.linalg.pinv(transform))
    known = head != Layout(()) or not np.array_equal(transform, np.eye(4))
    channels = tuple(map(_channel, info["chs"]))
    return replace(
        head, channels=channels, device_to_head=as_transform(transform) if known else None
    )


def from_points(points: Iterable[Mapping[str, Any]], to_device: Array) -> Layout:
    """A layout with no channels, from MNE's digitised points and the head-to-device transform."""
    fiducials: dict[str, Vector] = {}
    others: dict[int, list[Vector]] = {_HEAD_COIL: [], _HEAD_SHAPE: []}
    for point in points:
        if not np.isfinite(point["r"]).all():
            continue
        in_head = point["coord_frame"] != _DEVICE_FRAME
        at = as_vector(transformed(to_device, point["r"])[0] if in_head else point["r"])
        if point["kind"] == _CARDINAL and point["ident"] in _FIDUCIALS:
            fiducials[_FIDUCIALS[point["ident"]]] = at
        elif point["kind"] in others:
            others[point["kind"]].append(at)
    return Layout((), fiducials, None, tuple(others[_HEAD_COIL]), tuple(others[_HEAD_SHAPE]))


def start_of(info: "Info", first: int, rate: float) -> int:
    """Unix nanoseconds of the sample `first`, or 0."""
    date = info["meas_date"]
    return 0 if date is None else to_unix_ns(date) + _elapsed_ns(first, rate)


def _elapsed_ns(samples: int, rate: float) -> int:
    """In whole microseconds, as FIF holds a date."""
    return round(samples / rate * 1e6) * 1000


def aux_types_of(info: "Info") -> dict[str, str]:
    """By name, BIDS's type of each auxiliary channel that has one."""
    spelling = {kind: name for name, kind in reversed(_AUX_TYPES.items())}
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return {name: spelling[kind] for name, kind in kinds if kind in spelling}


def _channel(entry: Mapping[str, Any]) -> Channel:
    kind, unit = _KINDS.get(entry["kind"], "aux"), _UNITS.get(entry["unit"], "")
    if kind not in ("primary", "reference"):
        return Channel(entry["ch_name"], kind, unit)
    x, y, z = entry["loc"][:3].tolist()
    axis = direction(*entry["loc"][9:12])
    if axis is None or not np.isfinite((x, y, z)).all():
        return Channel(entry["ch_name"], kind, unit or "T")
    # A planar gradiometer does not measure the field along any axis.
    return Channel(entry["ch_name"], kind, unit or "T", (x, y, z), None if unit == "T/m" else axis)


def _describe(entry: dict[str, Any], channel: Channel) -> None:
    from mne.io.constants import FIFF

    units = {unit: number for number, unit in _UNITS.items()}
    entry["unit"] = units.get(channel.unit, FIFF["FIFF_UNIT_NONE"])
    if not channel.is_field:
        return
    planar = channel.unit == "T/m"
    coil = "FIFFV_COIL_VV_PLANAR_T1" if planar else "FIFFV_COIL_QUSPIN_ZFOPM_MAG2"
    entry.update(coil_type=FIFF[coil], coord_frame=FIFF["FIFFV_COORD_DEVICE"])
    entry["loc"] = channel.coil_frame()


def _with_head(info: "Info", layout: Layout) -> "Info":
    import mne

    transform = device_to_head(layout)
    points = {name: transformed(transform, at)[0] for name, at in layout.fiducials.items()}
    for name, group in (("hpi", layout.head_coils), ("hsp", layout.head_shape)):
        if group:
            points[name] = transformed(transform, group)
    montage = mne.channels.make_dig_montage(**points, coord_frame="head")  # pyright: ignore
    to_head = mne.transforms.Transform("meg", "head", transform)
    return mne.Info({**info, "dig": montage.dig or None, "dev_head_t": to_head})


def _merge(fresh: "Info", layout: Layout, template: "Info") -> "Info":
    """`template`, with whatever the layout says differently taken from `fresh`."""
    import mne

    before = from_info(template)
    merged = deepcopy(dict(template))
    entries = {entry["ch_name"]: entry for entry in merged["chs"]}
    for new, channel in zip(fresh["chs"], layout.channels, strict=True):
        if channel.name not in entries:
            continue
        old, was = entries[channel.name], before.channels[before.index(channel.name)]
        if channel.is_field != was.is_field:
            continue
        changed = ["kind"] if channel.kind != was.kind else []
        if channel.kind == "trigger":
            # Dividing by a calibration factor would leave a code a little below its whole number.
            changed += ["cal", "range"]
        if (channel.position, channel.orientation) != (was.position, was.orientation):
            changed += ["loc", "coord_frame"]
        new.update({key: value for key, value in old.items() if key not in changed})
    from_fresh = ["chs", "ch_names", "nchan", "sfreq"]
    if layout.head_map() != before.head_map():
        from_fresh.append("dev_head_t")
        renewed = {point["kind"] for point in fresh["dig"] or ()}
        kept = [point for point in merged["dig"] or () if point["kind"] not in renewed]
        points = [*(fresh["dig"] or ()), *kept]
        merged["dig"] = sorted(points, key=lambda point: point["kind"]) or None
    merged["lowpass"] = min(template["lowpass"], fresh["lowpass"])
    return mne.Info(merged | {key: fresh[key] for key in from_fresh} | {"bads": []})
