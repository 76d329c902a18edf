"""A layout as MNE's `Info`, and back."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.block import Array
from ...core.layout import Channel, ChannelKind, Layout
from ..tables.units import direction

if TYPE_CHECKING:
    from mne import Info

_TYPES = {"primary": "mag", "reference": "ref_meg", "trigger": "stim", "aux": "misc"}
# By FIFF's numbers, which are part of the format.
_KINDS: dict[int, ChannelKind] = {1: "primary", 301: "reference", 3: "trigger"}
_UNITS = {112: "T", 201: "T/m", 107: "V"}
_FIDUCIALS = {1: "lpa", 2: "nasion", 3: "rpa"}
_EPOCH = datetime.fromtimestamp(0, UTC)


def to_info(
    layout: Layout,
    rate: float,
    *,
    line_hz: float | None = None,
    bads: Collection[str] = (),
    start_ns: int = 0,
    first: int = 0,
    template: "Info | None" = None,
) -> "Info":
    """QuSpin coils with the layout's geometry. `start_ns` is the time of the sample `first`.

    What a layout does not hold (coil types, head shape, subject, projectors) comes from `template`.
    """
    import mne

    types = [_TYPES[channel.kind] for channel in layout.channels]
    info = mne.create_info(list(layout.names), rate, types)  # pyright: ignore[reportArgumentType]
    for entry, channel in zip(info["chs"], layout.channels, strict=True):
        _describe(entry, channel)
    _add_head(info, layout)
    if template is not None:
        info = _merge(info, layout, template)
    info["line_freq"] = line_hz
    info["bads"] = [name for name in layout.names if name in bads]
    if start_ns:
        # MNE dates sample 0, not the first sample.
        info.set_meas_date(_EPOCH + timedelta(microseconds=start_ns // 1000, seconds=-first / rate))
    return info


def device_to_head(layout: Layout) -> Array:
    """4 × 4: the layout's own, else the one that its fiducials define, else the identity."""
    if layout.device_to_head is not None:
        return np.array(layout.device_to_head, dtype=float)
    if not set(_FIDUCIALS.values()) <= layout.fiducials.keys():
        return np.eye(4)
    from mne.transforms import get_ras_to_neuromag_trans

    return get_ras_to_neuromag_trans(*(layout.fiducials[at] for at in ("nasion", "lpa", "rpa")))


def from_info(info: "Info") -> Layout:
    transform = np.eye(4) if info["dev_head_t"] is None else info["dev_head_t"]["trans"]
    to_device = np.linalg.inv(transform)
    fiducials = {}
    for point in info["dig"] or ():
        if point["kind"] == 1 and point["ident"] in _FIDUCIALS:
            in_head = point["coord_frame"] != 1
            at = (to_device @ [*point["r"], 1])[:3] if in_head else point["r"]
            fiducials[_FIDUCIALS[point["ident"]]] = tuple(at.tolist())
    known = fiducials or not np.array_equal(transform, np.eye(4))
    return Layout(
        tuple(map(_channel, info["chs"])),
        fiducials,
        tuple(map(tuple, transform.tolist())) if known else None,
    )


def start_of(info: "Info", first: int) -> int:
    """Unix nanoseconds of the sample `first`, or 0."""
    if info["meas_date"] is None:
        return 0
    since = info["meas_date"] - _EPOCH + timedelta(seconds=first / info["sfreq"])
    return max(0, since // timedelta(microseconds=1) * 1000)


def _channel(entry: Mapping[str, Any]) -> Channel:
    kind, unit = _KINDS.get(entry["kind"], "aux"), _UNITS.get(entry["unit"], "")
    if kind not in ("primary", "reference"):
        return Channel(entry["ch_name"], kind, "V" if kind == "trigger" else unit)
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


def _add_head(info: "Info", layout: Layout) -> None:
    import mne

    transform = device_to_head(layout)
    if layout.fiducials:
        points = {name: (transform @ [*at, 1])[:3] for name, at in layout.fiducials.items()}
        montage = mne.channels.make_dig_montage(**points, coord_frame="head")  # pyright: ignore
        info.set_montage(montage, verbose="error")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", transform)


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
        if (channel.position, channel.orientation) != (was.position, was.orientation):
            changed += ["loc", "coord_frame"]
        new.update({key: value for key, value in old.items() if key not in changed})
    from_fresh = ["chs", "ch_names", "nchan", "sfreq"]
    if (layout.fiducials, layout.device_to_head) != (before.fiducials, before.device_to_head):
        from_fresh.append("dev_head_t")
        if layout.fiducials:
            merged["dig"] = fresh["dig"] + [p for p in merged["dig"] or () if p["kind"] != 1]
    merged["lowpass"] = min(template["lowpass"], fresh["lowpass"])
    return mne.Info(merged | {key: fresh[key] for key in from_fresh} | {"bads": []})
