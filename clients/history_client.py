"""The client of the daemon's history: past samples, events and bad channels."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import wire
from ..core.block import Block
from ..core.errors import ConfigError, OpmdError
from ..core.events import FORCED_REASONS, Event
from ..core.layout import Layout
from .control import Control, DaemonTimeout, Refused

TO_THE_END = 2**48
"""A count of samples that no run reaches."""


class RunEnded(OpmdError):
    """The error raised when the daemon whose history was asked for is gone."""


def layout_at(description: wire.Message, stream: str, sample: int) -> Layout:
    """A stream's layout, with the limits that the changes of gain before `sample` left."""
    changes = description.get("limit_changes", ())
    limits = {change["channel"]: change["limit"] for change in changes if change["sample"] < sample}
    layout = Layout.from_map(description["streams"][stream])
    channels = (replace(c, limit=limits.get(c.name, c.limit)) for c in layout.channels)
    return replace(layout, channels=tuple(channels))


class HistoryClient:
    """A client of the history of one lifetime of the daemon, `run_id`.

    It raises `RunEnded` rather than pass on a later daemon's answer, and waits up to `timeout_s`
    for a daemon that is only slow.
    """

    def __init__(self, control: Control, run_id: str, timeout_s: float) -> None:
        self._run_id = run_id
        self._control = control
        self._timeout_s = timeout_s
        self._retry_at = -math.inf

    def request(self, op: str, **fields: Any) -> wire.Message:
        waited_s = 0.0
        while time.monotonic() >= self._retry_at:
            try:
                reply = self._control.request(op, **fields)
            except Refused as refusal:
                if refusal.reply.get("run", self._run_id) == self._run_id:
                    raise
                self._retry_at = math.inf
            except DaemonTimeout as silence:
                waited_s += self._control.timeout
                if not silence.listening or waited_s >= self._timeout_s:
                    # The messages that are still queued must not each wait as long again.
                    self._retry_at = time.monotonic() + self._control.timeout
            else:
                if reply.get("run") == self._run_id:
                    return reply
                self._retry_at = math.inf
        raise RunEnded("The daemon has stopped, and its history with it. Start it again.")

    def fetch(self, stream: str, first: int, stop: int, limit: int) -> Block | None:
        """The first unbroken segment available between `first` and `stop`, of at most `limit`."""
        margin = 0
        while first < stop:
            try:
                samples = min(stop - first, limit)
                reply = self.request("fetch", stream=stream, first=first, samples=samples)
            except Refused as refusal:
                if refusal.reply.get("start", first) <= first:
                    return None
                # The oldest sample moves on while we ask, so aim further ahead at each try.
                first, margin = refusal.reply["start"] + margin, 2 * margin + 16
                continue
            block = wire.decode_block(reply, bytearray(reply.get("payload", b"")))
            if block.samples:
                return block
            if first >= reply["stop"]:
                return None
            first = max(block.first, first + limit)
        return None

    def span(self, stream: str, channels: int, first: int, stop: int) -> Block:
        """The whole range with its events, and with zeros and a `gap` where none is available."""
        if stop <= first:
            raise ConfigError("Ask for at least one sample.")
        whole = Block(np.zeros((channels, stop - first), np.float32), first)
        start = max(first, 0)
        found = self.events(first=start, samples=stop - start)[0] if stop > 0 else []
        events = [e for e in found if e.kind != "gap" and e.fields.get("stream", stream) == stream]
        at = first
        while at < stop:
            block = self.fetch(stream, max(at, 0), stop, wire.fetch_limit(channels))
            if (resumed := block.first if block else stop) > at:
                events.append(Event(at, "gap", {"samples": resumed - at, "reason": "not held"}))
            if block is None:
                break
            whole.data[:, block.first - first : block.stop - first] = block.data
            whole.bad = tuple(sorted({*whole.bad, *block.bad}))
            whole.time = block.time if block.first == first else whole.time
            whole.acquired, at = block.acquired, block.stop
        whole.events = tuple(sorted(events, key=lambda event: event.sample))
        return whole

    def bad_at(self, sample: int, stream: str | None = None) -> list[Event]:
        """A `channel` event at `sample` for each earlier cause of a mask still in force then.

        They are those of one stream, or by default of all.
        """
        health = self.request("status")["health"]
        changes = [e for e in self.events(kind="channel")[0] if "warning" not in e.fields]
        changes.sort(key=lambda event: event.sample)
        # What a chain masks in its own stream is no part of the health.
        of_chains = {
            (event.fields["channel"], event.fields["stream"]): event.fields
            for event in changes
            if "stream" in event.fields and event.sample < sample
        }
        changes = [event for event in changes if "stream" not in event.fields]
        # The events may not reach back far enough. So start from the present, undo what came
        # after `sample`, and only then let the available earlier events have the last word.
        steps = [(entry["channel"], why, True) for entry in health for why in entry["reasons"]]
        later = [event.fields for event in reversed(changes) if event.sample >= sample]
        earlier = [event.fields for event in changes if event.sample < sample]
        steps += [(change["channel"], change["reason"], not change["bad"]) for change in later]
        steps += [(change["channel"], change["reason"], change["bad"]) for change in earlier]
        # A channel can be forced bad for each reason, and found bad by the inspector, at once.
        causes = {
            (name, why in FORCED_REASONS and why): (name, why, bad) for name, why, bad in steps
        }
        return [
            Event(sample, "channel", {"channel": name, "bad": True, "reason": why})
            for name, why, bad in causes.values()
            if bad
        ] + [
            Event(sample, "channel", fields)
            for fields in of_chains.values()
            if fields["bad"] and stream in (None, fields["stream"])
        ]

    def events(self, since: int = 0, **filters: Any) -> tuple[list[Event], int]:
        """The available events from the id `since` on, and the id to go on from."""
        events: list[Event] = []
        while True:
            reply = self.request("events", since=since, **filters)
            events += map(wire.decode_event, reply["events"])
            since = reply["next"]
            if not reply["more"]:
                return events, since
