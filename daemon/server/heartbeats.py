"""The recorders that have been heard from, for the status and the operator's stop button."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ...core.errors import OpmdError, listing
from ...core.keys import Speaker
from . import requests

_TIMEOUT_S = 5.0
# After a restart of the daemon, a recorder must close one run and open another.
_RETURN_S = 30.0
_MAX_RECORDERS = 64
"""For each key."""


@dataclass
class _Recorder:
    """What is known of one recorder."""

    heard: float
    """When. For one that is expected back after a restart, a time still to come."""
    fields: dict[str, Any] = field(default_factory=dict)
    to_stop: bool = False

    @property
    def missing(self) -> bool:
        return time.monotonic() - self.heard >= _TIMEOUT_S


class Heartbeats:
    """The latest heartbeat of each recorder, and the recorders that are asked to stop.

    A recorder is known by its name and its owner, so that no key speaks for another's.
    """

    def __init__(self, expected: Iterable[tuple[str, ...]] = ()) -> None:
        """`expected` is what `known` gave before the daemon crashed."""
        due = time.monotonic() + _RETURN_S
        self._recorders = {recorder: _Recorder(due) for recorder in expected}

    def heartbeat(self, request: requests.Heartbeat, speaker: Speaker) -> dict[str, Any]:
        owner = ("operator",) if speaker.role == "operator" else ("read-only", *speaker.keys)
        identity = (request.name, *owner)
        known = self._recorders.pop(identity, None)
        # After a silence, the same name with a shorter run is a new recorder.
        shorter = known and (request.seconds or 0) < (known.fields.get("seconds") or 0)
        stop = bool(known and known.to_stop and not (known.missing and shorter))
        if request.done:
            return {"stop": stop}
        if known is None:
            self._forget_missing(owner)
            if sum(other[1:3] == owner[:2] for other in self._recorders) >= _MAX_RECORDERS:
                raise OpmdError(f"This key has {_MAX_RECORDERS} recorders. Stop one of them.")
        self._recorders[identity] = _Recorder(time.monotonic(), request.model_dump(), stop)
        return {"stop": stop}

    def stop(self, request: requests.StopRecording) -> dict[str, Any]:
        chosen = [each for each in self._present() if request.name in (None, each.fields["name"])]
        if request.name is not None and not chosen:
            running = listing(self.names()) or "none"
            raise OpmdError(f"No recorder is called {request.name!r}. Running now: {running}.")
        for recorder in chosen:
            recorder.to_stop = True
        return {"recorders": [recorder.fields["name"] for recorder in chosen]}

    def present(self) -> list[dict[str, Any]]:
        return [recorder.fields for recorder in self._present()]

    def names(self) -> list[str]:
        return [fields["name"] for fields in self.present()]

    def missing(self) -> list[str]:
        """Those that fell silent unfinished, until they are heard again or are replaced."""
        return [name for (name, *_), recorder in self._recorders.items() if recorder.missing]

    def known(self) -> frozenset[tuple[str, ...]]:
        """All that have not finished, each as its name followed by its owner."""
        return frozenset(self._recorders)

    def _present(self) -> list[_Recorder]:
        ordered = (self._recorders[identity] for identity in sorted(self._recorders))
        return [recorder for recorder in ordered if recorder.fields and not recorder.missing]

    def _forget_missing(self, owner: tuple[str, ...]) -> None:
        """A new recorder replaces the lost ones of its own key; an operator's, those of all."""
        self._recorders = {
            identity: recorder
            for identity, recorder in self._recorders.items()
            if not recorder.missing or owner not in (identity[1:], ("operator",))
        }
