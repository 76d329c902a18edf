"""Status and channels as plain text: rich would double the time that `opmd status` takes."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..core.text import printable
from ..core.wire import Message


def table(rows: Sequence[Sequence[object]], indent: str = "") -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def status_text(status: Message) -> str:
    streams = [("Stream", "Delay", "Latency", "Behind", "Lost", "History")] + [
        (
            name,
            f"{1000 * stream['delay']:.0f} ms",
            f"{1000 * (stream['latency_s'] or 0):.1f} ms",
            f"{stream['behind_s']:.2f} s",
            stream["lost"],
            duration((stream["stop"] - stream["start"]) / status["rate"]),
        )
        for name, stream in status["streams"].items()
    ]
    sections = [table(list(_summary(status))), table(streams), _removing(status["removing"])]
    remarks = [
        *(("Skipped", f"{name}: {why}") for name, why in status["aside"].items()),
        *(("Note", note) for note in status["notes"]),
        *(("Warning", warning) for warning in status["warnings"]),
    ]
    return "\n\n".join(filter(None, [*sections, table(remarks)]))


def channels_text(description: Message, status: Message) -> str:
    health = {entry["channel"]: entry for entry in status["health"]}
    rows: list[Sequence[object]] = [("Channel", "Kind", "Unit", "Placed", "State")]
    for channel in description["streams"]["raw"]["channels"]:
        name = channel["name"]
        state = "bad" if name in status["bad"] else "good"
        if remarks := _reasons(health.get(name, {})):
            state += f" ({remarks})"
        placed = "yes" if channel["position"] else "no"
        rows.append((name, channel["kind"], channel["unit"], placed, state))
    return table(rows)


def _summary(status: Message) -> Iterator[tuple[str, str]]:
    state = status["state"] + (f" ({status['reason']})" if status["reason"] else "")
    yield "Daemon", f"{state}, up {duration(status['uptime_s'])}, run {status['run']}"
    shape = f"{status['channels']} channels at {status['rate']:g} Hz"
    yield "Source", f"{status['source']}, {shape}, at sample {status['sample']}"
    if device := status["device"]:
        yield "Device", ": ".join(filter(None, (device["state"], device.get("detail"))))
    gaps = status["gaps"]
    yield "Gaps", f"{gaps}, with {status['lost']} samples lost" if gaps else "none"
    if status["behind"]:
        yield "Behind", ", ".join(status["behind"])
    health = {entry["channel"]: _reasons(entry) for entry in status["health"]}
    bad = [f"{name} ({health[name]})" if health.get(name) else name for name in status["bad"]]
    yield "Bad channels", ", ".join(bad) or "none"
    if calibration := status["calibration"]:
        length, age = duration(calibration["seconds"]), duration(calibration["age_s"])
        room = "what looks like a subject" if calibration.get("signs") else "empty room"
        yield "Calibration", f"{length} of {room}, {age} old"
    else:
        yield "Calibration", "none; make one with `opmd calibrate`"
    if (asked := status["calibrating"]) and asked["state"] != "done":
        detail = asked.get("error") or f"{duration(asked['remaining_s'])} to go"
        yield (
            "Calibrating",
            "cancelled" if asked.get("cancelled") else f"{asked['state']}: {detail}",
        )
    if learner := status["learner"]:
        counts = f"{learner['models']} models, {learner['late']} late"
        yield "Learner", f"{counts}, {learner['behind_s']:.1f} s behind"
    if (shielding := status["shielding_db"]) is not None:
        yield "Shielding", f"{shielding:.1f} dB over 2-100 Hz (says nothing of brain signal kept)"
    yield "Subscribers", str(status["subscribers"])
    for recorder in status["recorders"]:
        space = f", disk for {duration(free)}" if (free := recorder.get("free_s")) else ""
        yield "Recording", f"{recorder['name']}: {duration(recorder.get('seconds') or 0)}{space}"
    if not status["recorders"]:
        yield "Recording", "no"


def _removing(components: list[dict[str, Any]]) -> str:
    if not components:
        return "Removing: no component"
    rows: list[Sequence[object]] = [("Removing", "Peak", "Strength", "From", "Learnt", "Stage")]
    rows += [
        (
            f"{entry['low_hz']:.1f}-{entry['high_hz']:.1f} Hz",
            f"{entry['peak_hz']:.1f} Hz",
            "-" if entry["strength_db"] is None else f"{entry['strength_db']:.0f} dB",
            f"sensor {entry['sensor']}" if entry["sensor"] else entry["source"],
            entry["origin"],
            entry["stage"],
        )
        for entry in components
    ]
    return table(rows)


def _reasons(health: dict[str, Any]) -> str:
    return ", ".join(filter(None, [*health.get("reasons", ()), health.get("warning")]))
