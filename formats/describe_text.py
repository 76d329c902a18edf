"""A file's description as lines for a terminal."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from ..core.errors import listing
from .describe import Facts


def as_text(facts: Facts) -> str:
    """One fact a line. Control characters in names are made harmless to a terminal."""
    lines = _recording_lines(facts) if facts["kind"] == "recording" else _other_lines(facts)
    lines = [("File", facts["path"]), *((label, text) for label, text in lines if text)]
    text = (f"{label + ':':<12}{value}" for label, value in lines)
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in text)


def _recording_lines(facts: Facts) -> list[tuple[str, Any]]:
    channels, details = facts["channels"], facts["details"]
    kinds = Counter(channel["kind"] for channel in channels)
    lost = [f"{gap['samples']} samples from {gap['first']}" for gap in facts["gaps"]]
    lines = [
        ("Format", facts["format"]),
        ("Stream", details.get("Stream")),
        ("Chain", ", ".join(facts["stages"])),
        ("Rate", f"{facts['rate']:.9g} Hz"),
        ("Length", f"{facts['seconds']:.3f} s: {facts['samples']} samples from {facts['first']}"),
        ("Start", facts["start"]),
        ("Mains", facts["line_hz"] and f"{facts['line_hz']:g} Hz"),
        ("Channels", f"{len(channels)}: {_counts(kinds)}"),
        ("Names", listing(channel["name"] for channel in channels)),
        ("References", listing((c["name"] for c in channels if c["kind"] == "reference"), 16)),
        ("Unplaced", listing(facts["unplaced"], 16)),
        ("Fiducials", ", ".join(facts["fiducials"])),
        ("Head", _head(facts)),
        ("Bad", listing(facts["bad"], 16) or "none"),
        ("Events", _counts(facts["events"]) or "none"),
        ("Gaps", listing(lost) or "none"),
    ]
    if "checksum" in facts:
        absent = "none: still open, not closed cleanly, or not written by opmd"
        lines.append(("Checksum", absent if facts["checksum"] == "none" else facts["checksum"]))
    if facts.get("torn_bytes"):
        lines.append(("Torn end", f"{facts['torn_bytes']} bytes; --repair cuts them off"))
    return lines


def _other_lines(facts: Facts) -> list[tuple[str, Any]]:
    lines = []
    for key, value in facts.items():
        if key == "names":
            lines.append(("Channels", f"{len(value)}: {listing(value)}"))
        elif key == "skipped":
            lines += [("Skipped", f"{stage}: {reason}") for stage, reason in value.items()]
        elif key == "rate":
            lines.append(("Rate", f"{value:.9g} Hz"))
        elif key == "seconds":
            lines.append(("Length", f"{value:.3f} s"))
        elif key not in ("path", "problems", "warnings"):
            text = listing(value, 16) if isinstance(value, list) else value
            lines.append((key.capitalize(), text))
    return lines


def _head(facts: Facts) -> str:
    known = {
        "a device-to-head transform": facts["device_to_head"],
        f"{len(facts['head_coils'])} coils": facts["head_coils"],
        f"{len(facts['head_shape'])} points of its shape": facts["head_shape"],
    }
    return ", ".join(text for text, there in known.items() if there)


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())
