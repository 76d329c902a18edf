"""Asking the daemon for the past of one run."""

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
    """The daemon that held the run's history is gone."""


def layout_at(description: wire.Message, stream: str, sample: int) -> Layout:
    """With each channel's limit as the changes of gain before `sample` left it."""
    changes = description.get("limit_changes", ())
    limits = {change["channel"]: change["limit"] for change in changes if change["sample"] < sample}
    layout = Layout.from_map(description["streams"][stream])
    channels = (
        replace(c, limit=limits[c.name]) if c.name in limits else c for c in layout.channels
    )
    return replace(layout, channels=tuple(channels))


class History:
    """Never mixes in an answer from a later run, and waits out a daemon that is only slow."""

    def __init__(self, control: Control, run: str, patience_s: float) -> None:
        self.run = run
        self._control = control
        self._patience_s = patience_s
        self._retry_at = -math.inf

    def request(self, op: str, **fields: Any) -> wire.Message:
        waited_s = 0.0
        while time.monotonic() >= self._retry_at:
            try:
                reply = self._control.request(op, **fields)
            except Refused as refusal:
                if refusal.reply.get("run", self.run) == self.run:
                    raise
                self._retry_at = math.inf
            except DaemonTimeout as silence:
                waited_s += self._control.timeout
                if not silence.listening or waited_s >= self._patience_s:
                    # The messages that are still queued must not each wait as long again.
                    self._retry_at = time.monotonic() + self._control.timeout
            else:
                if reply.get("run") == self.run:
                    return reply
                self._retry_at = math.inf
        raise RunEnded("The daemon has stopped, and its history with it. Start it again.")

    def fetch(self, stream: str, first: int, stop: int, most: int) -> Block | None:
        """The earliest unbroken stretch still held between `first` and `stop`, if there is any."""
        margin = 0
        while first < stop:
            try:
                reply = self.request(
                    "fetch", stream=stream, first=first, samples=min(stop - first, most)
                )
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
            first = max(block.first, first + most)
        return None

    def span(self, stream: str, channels: int, first: int, stop: int) -> Block:
        """The whole range with its events, and with zeros and a `gap` where nothing is held."""
        if stop <= first:
            raise ConfigError("Ask for at least one sample.")
        whole = Block(np.zeros((channels, stop - first), np.float32), first)
        found = (
            self.events(first=max(first, 0), samples=stop - max(first, 0))[0] if stop > 0 else []
        )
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

    def bad_at(self, sample: int) -> list[Event]:
        """A `channel` event at `sample` for each earlier cause of a mask that still held then."""
        health = self.request("status")["health"]
        changes = [e for e in self.events(kind="channel")[0] if "warning" not in e.fields]
        changes.sort(key=lambda event: event.sample)
        # The events may not reach back far enough. So start from the present, undo what came
        # after `sample`, and only then let the earlier events that are held have the last word.
        steps = [(entry["channel"], why, True) for entry in health for why in entry["reasons"]]
        for event in reversed([event for event in changes if event.sample >= sample]):
            steps.append((event.fields["channel"], event.fields["reason"], not event.fields["bad"]))
        for event in [event for event in changes if event.sample < sample]:
            steps.append((event.fields["channel"], event.fields["reason"], event.fields["bad"]))
        # A channel has each hold, and one finding of the inspector, independently.
        causes = {
            (name, why in FORCED_REASONS and why): (name, why, bad) for name, why, bad in steps
        }
        return [
            Event(sample, "channel", {"channel": name, "bad": True, "reason": why})
            for name, why, bad in causes.values()
            if bad
        ]

    def events(self, since: int = 0, **filters: Any) -> tuple[list[Event], int]:
        """The events held from the id `since` on, and the id to go on from."""
        events: list[Event] = []
        while True:
            reply = self.request("events", since=since, **filters)
            events += map(wire.decode_event, reply["events"])
            since = reply["next"]
            if not reply["more"]:
                return events, since
