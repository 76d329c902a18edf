"""The recorders that have been heard from, for the status and the operator's stop button."""

import time
from typing import Any

from ...core.errors import OpmdError, listing
from . import requests

_SILENCE_S = 5.0
_MOST = 64


class Heartbeats:
    def __init__(self) -> None:
        self._heard: dict[str, tuple[float, dict[str, Any]]] = {}
        self._to_stop: set[str] = set()
        self._missing: list[str] = []

    def heartbeat(self, request: requests.Heartbeat) -> dict[str, Any]:
        name, stop = request.name, request.name in self._to_stop
        if name in self.missing():
            self._missing.remove(name)
        elif name not in self._heard and not request.done:
            self._missing.clear()
        if request.done:
            self._heard.pop(name, None)
            self._to_stop.discard(name)
        elif name in self._heard or len(self.present()) < _MOST:
            self._heard[name] = (time.monotonic(), request.model_dump())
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
        recent = time.monotonic() - _SILENCE_S
        for name in [name for name, (heard, _) in self._heard.items() if heard <= recent]:
            del self._heard[name]
            self._to_stop.discard(name)
            self._missing.append(name)
        return [fields for _, fields in self._heard.values()]

    def missing(self) -> list[str]:
        """Those that fell silent unfinished, until they are heard again or a new one starts."""
        self.present()
        return list(self._missing)
