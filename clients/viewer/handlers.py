"""The page's remote procedure calls: the content of each panel, and the operator's actions."""

import json
import logging
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationError, validate_call

from ...core.errors import OpmdError
from ...core.settings import explain
from ...core.wire import MAX_CHANNELS, Message
from ...dsp.health.subject import signs_of_subject
from ..control import Control
from .buffers import RunBuffers
from .connection import DaemonConnection
from .helmet import helmet_map
from .launcher import RecorderLauncher
from .spectra import Spectra
from .traces import new_columns

log = logging.getLogger(__name__)

_STALLED_S = 3.0
_HEADROOM_S = 2.0
_RECENT_S = 20.0
_MAX_SCREEN_S = 120.0

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Index = Annotated[float, Field(gt=-(2**53), lt=2**53)]

_OPS: dict[str, Callable[..., Any]] = {}


def _op(method: Callable[..., Any]) -> Callable[..., Any]:
    """Offer a method to the page, with its arguments checked against their annotations."""
    _OPS[method.__name__] = validate_call(method)
    return method


class RpcHandlers:
    """The handlers of the page's requests. They may block, and are called concurrently."""

    def __init__(
        self, control: Control, daemon: DaemonConnection, recorders: RecorderLauncher
    ) -> None:
        self._control = control
        self._daemon = daemon
        self._recorders = recorders
        self._spectra_of = lru_cache(maxsize=1)(Spectra)

    def answer(self, text: str) -> Message:
        """Turn a request's `id`, `op` and `fields` into `id`, and `reply` or `error`."""
        try:
            request = json.loads(text)
            number, method, fields = request["id"], _OPS[request["op"]], {**request["fields"]}
        except (ValueError, KeyError, TypeError, RecursionError):
            return {"id": None, "error": "The request is not understood. Reload the page."}
        try:
            return {"id": number, "reply": method(self, **fields)}
        except OpmdError as error:
            return {"id": number, "error": str(error)}
        except ValidationError as error:
            return {"id": number, "error": explain(error)}
        except Exception:  # The page waits for every answer, so a fault must get one too.
            log.exception("The viewer could not answer %s.", request["op"])
            return {"id": number, "error": "The viewer failed at this. Its terminal says why."}

    @_op
    def state(self) -> Message:
        buffers, status = self._daemon.buffers, self._daemon.status
        running = self._running()
        chain = buffers.description["streams"][buffers.cleaned]["chain"] if buffers else []
        return {
            "address": str(self._control.address),
            "trouble": self._trouble(),
            "answering": bool(status and status["state"] == "running" and not self._daemon.error),
            "run": buffers and buffers.run_id,
            "status": status and {**status, "recorders": list(running.values()), "removing": []},
            "stages": [_stage_label(stage) for stage in chain if not stage["aside"]],
            "recording": self._recorders.state(running),
        }

    @_op
    def rig(self) -> Message:
        buffers = self._buffers
        channels = {c.name: c for layout in buffers.layouts.values() for c in layout.channels}
        return {
            "run": buffers.run_id,
            "rate": buffers.rate,
            "operator": buffers.description["operator"],
            "delays": buffers.delays,
            "channels": [
                {"name": c.name, "kind": c.kind, "unit": c.unit} for c in channels.values()
            ],
            "helmet": helmet_map(buffers.layouts["raw"]),
        }

    @_op
    def traces(
        self,
        run: str,
        streams: Annotated[list[str], Field(min_length=1, max_length=3)],
        channels: Annotated[list[str], Field(max_length=MAX_CHANNELS)],
        width: Positive,
        columns: Annotated[int, Field(gt=0, le=8192)],
        after: Annotated[int, Field(gt=-(2**53), lt=2**53)] | None = None,
        until: Index | None = None,
    ) -> Message:
        buffers = self._buffers
        if run != buffers.run_id:
            raise OpmdError("That run is over.")
        if width * columns > _MAX_SCREEN_S * buffers.rate:
            raise OpmdError(f"A screen holds at most {_MAX_SCREEN_S:g} s.")
        return new_columns(buffers, streams, channels, width, columns, after, until)

    @_op
    def spectrum(self, stream: str, channel: str | None, top_hz: Positive) -> Message | None:
        return self._spectra.spectrum(stream, channel, top_hz, self._status["bad"])

    @_op
    def spectrogram(self, stream: str, channel: str, top_hz: Positive) -> Message:
        return self._spectra.spectrogram(stream, channel, top_hz)

    @_op
    def sensors(self) -> list[Message]:
        spectra = self._spectra
        buffers, noise = spectra.buffers, spectra.noise()
        samples = round(_HEADROOM_S * buffers.rate)
        recent = buffers.read("raw", spectra.names, buffers.rings["raw"].stop - samples, samples)
        peaks = np.fmax.reduce(np.abs(recent), axis=1).tolist()
        health = {entry["channel"]: entry for entry in self._status["health"]}
        rows = []
        for row, name in enumerate(spectra.names):
            entry, limit = health.get(name, {}), buffers.limits.get(name)
            bad = name in self._status["bad"]
            rows.append(
                {
                    "name": name,
                    "bad": bad,
                    "trouble": ", ".join(entry.get("reasons", ())) or entry.get("warning") or "",
                    "raw": float(noise["raw"][row]),
                    "cleaned": None if bad else float(noise["cleaned"][row]),
                    "headroom": max(1 - peaks[row] / limit, 0.0) if limit else None,
                }
            )
        return rows

    @_op
    def removed(self, limit: Annotated[int, Field(gt=0)]) -> Message:
        reply = self._ask("removing")
        strongest = sorted(reply["removing"], key=lambda part: -part["strength_db"])[:limit]
        return {
            "components": [{**part, "pattern": np.array(part["pattern"])} for part in strongest],
            "channels": reply["channels"],
            "total": len(reply["removing"]),
        }

    @_op
    def evoked(self, condition: str, channel: str | None, smooth: bool) -> Message:
        return self._buffers.evoked.summary(condition, channel, smooth)

    @_op
    def restart_averages(self, reject: Positive | None) -> None:
        self._buffers.evoked.restart(reject)

    @_op
    def now(self) -> Message:
        """The present moment, in the form in which `mark` takes it."""
        status = self._ask("status")
        return {"run": status["run"], "sample": status["sample"]}

    @_op
    def mark(self, text: str, run: str | None = None, sample: int | None = None) -> None:
        place = {"sample": sample} if sample is not None and run == self._buffers.run_id else {}
        self._ask("mark", text=text, **place)

    @_op
    def calibrate(self, seconds: Positive, sure: bool = False) -> list[str]:
        """Unless the operator is `sure`, return any signs of a subject instead of starting."""
        if not sure and (doubts := self._doubts()):
            return doubts
        self._ask("calibrate", seconds=seconds)
        self._daemon.refresh()
        return []

    @_op
    def cancel_calibration(self) -> None:
        self._ask("cancel_calibration")
        self._daemon.refresh()

    @_op
    def undo_calibration(self) -> None:
        self._ask("undo_calibration")
        self._daemon.refresh()

    @_op
    def set_bad(self, channel: str, bad: bool) -> None:
        self._ask("set_bad", channel=channel, bad=bad)

    @_op
    def record(self, subject: str = "", session: str = "", task: str = "") -> None:
        labels = {"subject": subject.strip(), "session": session.strip(), "task": task.strip()}
        self._recorders.start(labels, self._running())

    @_op
    def stop_recording(self, name: str) -> None:
        self._ask("stop_recording", name=name)

    def _ask(self, op: str, **fields: Any) -> Message:
        # Requests to an absent daemon would queue up, each for its whole time-out.
        if self._daemon.error:
            raise OpmdError(self._daemon.error)
        return self._control.request(op, **fields)

    def _doubts(self) -> list[str]:
        status, buffers = self._ask("status"), self._buffers
        doubts = [f"{beat['name']} is recording a run." for beat in status["recorders"]]
        layout, ring = buffers.layouts["raw"], buffers.rings["raw"]
        first = max(ring.start, ring.stop - round(_RECENT_S * buffers.rate))
        raw = buffers.read("raw", layout.names, first, ring.stop - first)
        triggers = sum(event.kind == "trigger" for event in buffers.marks(first, ring.stop))
        bad = [layout.index(name) for name in status["bad"] if name in layout.names]
        if signs := signs_of_subject(layout, buffers.rate, raw, bad, triggers):
            doubts.append(
                f"The last {raw.shape[1] / buffers.rate:.0f} s have {' and '.join(signs)}."
            )
        return doubts

    def _running(self) -> dict[str, Message]:
        listed = self._daemon.status["recorders"] if self._daemon.status else []
        return {beat["name"]: beat for beat in listed if beat["name"] != self._recorders.ended}

    def _trouble(self) -> Message | None:
        buffers, status, error = self._daemon.buffers, self._daemon.status, self._daemon.error
        again = "This page reconnects by itself."
        if buffers is None or status is None:
            return {"title": "No daemon", "detail": f"{error or 'Connecting…'} {again}"}
        if status["state"] == "stopped":
            reason = str(status["reason"] or "no reason given").rstrip(".")
            return {"title": "Daemon stopped", "detail": f"Reason: {reason}. {again}"}
        if error:
            return {"title": "Daemon lost", "detail": f"{error} {again}"}
        if (silent_s := time.monotonic() - buffers.received_at) > _STALLED_S:
            detail = (status["device"] or {}).get("detail") or "Check the device and its cable."
            return {"title": f"No data for {silent_s:.0f} s", "detail": detail}
        return None

    @property
    def _buffers(self) -> RunBuffers:
        if self._daemon.buffers is None:
            raise OpmdError("No daemon has answered yet. Start one with `opmd serve`.")
        return self._daemon.buffers

    @property
    def _status(self) -> Message:
        return self._daemon.status or {"bad": [], "health": []}

    @property
    def _spectra(self) -> Spectra:
        return self._spectra_of(self._buffers)


def _stage_label(stage: Message) -> str:
    """A stage's name; for a bypassed one, with that of the stage that does its work."""
    absorber = stage.get("absorbed_by")
    return f"{stage['name']} (within {absorber})" if absorber else stage["name"]
