"""The recorders that have been heard from, for the status and the operator's stop button."""

import time
from typing import Any

from ...core.errors import OpmdError, listing
from . import requests

_TIMEOUT_S = 5.0
_MAX_RECORDERS = 64


class Heartbeats:
    """The latest heartbeat of each recorder, and the recorders that are asked to stop."""

    def __init__(self) -> None:
        self._heartbeats: dict[str, tuple[float, dict[str, Any]]] = {}
        self._to_stop: set[str] = set()
        self._missing: list[str] = []

    def heartbeat(self, request: requests.Heartbeat) -> dict[str, Any]:
        name, stop = request.name, request.name in self._to_stop
        if name in self.missing():
            self._missing.remove(name)
        elif name not in self._heartbeats and not request.done:
            self._missing.clear()
        if request.done:
            self._heartbeats.pop(name, None)
            self._to_stop.discard(name)
        elif name in self._heartbeats or len(self.present()) < _MAX_RECORDERS:
            self._heartbeats[name] = (time.monotonic(), request.model_dump())
        return {"stop": stop}

    def stop(self, request: requests.StopRecording) -> dict[str, Any]:
        present = [recorder["name"] for recorder in self.present()]
        names = [name for name in present if request.name in (None, name)]
        if request.name is not None and not names:
            running = listing(present) or "none"
            raise OpmdError(f"No recorder is called {request.name!r}. Running now: {running}.")
        self._to_stop.update(names)
        return {"recorders": names}

    def present(self) -> list[dict[str, Any]]:
        recent = time.monotonic() - _TIMEOUT_S
        for name in [name for name, (at, _) in self._heartbeats.items() if at <= recent]:
            del self._heartbeats[name]
            self._to_stop.discard(name)
            self._missing.append(name)
        return [fields for _, fields in self._heartbeats.values()]

    def missing(self) -> list[str]:
        """Those that fell silent unfinished, until they are heard again or a new one starts."""
        self.present()
        return list(self._missing)
