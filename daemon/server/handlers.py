"""The handlers of the control requests."""

import time
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel

from ...core import wire
from ...core.changes import Model
from ...core.errors import OpmdError, as_opmd_error, suggest
from ...core.events import Event
from ...core.keys import READ_OPS, Role, Speaker, require_role
from ...core.ring import Overrun
from ...core.text import printable
from ...formats.store.calibration import calibration_to_bytes
from ...formats.store.models import model_to_bytes
from ...pipeline.config.schema import with_stage_settings
from ...pipeline.pose import PoseMessages, PoseRequest
from ..realtime.runtime import Runtime
from . import requests
from .status import StatusReporter

Reply = dict[str, Any]
"""Its `payload`, if it has one, becomes the second frame."""

_MARK_AHEAD_S = 60.0


class _OutOfRange(OpmdError):
    """An error whose reply also gives the range that is available."""

    def __init__(self, message: str, available: dict[str, int]) -> None:
        super().__init__(message)
        self.available = available


class RequestHandlers:
    """The handler of each control request, run in the daemon's main thread.

    None of them waits for samples, a device or a disk.
    """

    def __init__(self, runtime: Runtime, reporter: StatusReporter) -> None:
        self._runtime, self._publisher, self._reporter = runtime, runtime.publisher, reporter
        self._speaker = Speaker(None)
        self.last_read = 0.0
        """When a client last asked for anything but the status."""
        # Without a model, the op checks its own fields.
        self._ops: dict[str, tuple[type[BaseModel] | None, Callable[[Any], Reply]]] = {
            "describe": (requests.Request, lambda _: reporter.description()),
            "status": (requests.Request, lambda _: reporter.status()),
            "fetch": (requests.Fetch, self._fetch),
            "events": (requests.Events, self._events),
            "removing": (requests.Request, self._removing),
            "calibration": (requests.InForce, self._calibration),
            "model": (requests.InForce, self._model),
            "recording": (requests.Heartbeat, self._recording),
            "mark": (requests.Mark, self._mark),
            "calibrate": (requests.Calibrate, self._calibrate),
            "cancel_calibration": (requests.CancelCalibration, self._cancel_calibration),
            "undo_calibration": (requests.Request, self._undo_calibration),
            "set_bad": (requests.SetBad, self._set_bad),
            "head": (requests.HeadPlace, self._head),
            "stop_recording": (requests.StopRecording, reporter.recorders.stop),
            "pose": (PoseRequest, self._pose),
            "sensors": (None, runtime.driver.control_sensors),
        }

    def handle(
        self, body: list[bytes], role: Role | None, keys: tuple[str, ...] = ()
    ) -> list[bytes]:
        """The frames of the reply, whatever the request holds."""
        self._speaker = Speaker(role, keys)
        common: Reply = {"run": self._publisher.run_id}
        try:
            request = wire.decode_request(body)
            if (tag := request.pop("tag", None)) is not None:
                if not isinstance(tag, int | str) or len(str(tag)) > 64:
                    raise OpmdError("A tag is an integer, or a string of at most 64 characters.")
                common["tag"] = tag
            reply = self._answer(request, role)
            payload = reply.pop("payload", None)
            return wire.encode_reply(reply | common, payload)
        except _OutOfRange as error:
            return wire.encode_error(str(error), **error.available, **common)
        except Exception as error:
            return wire.encode_error(printable(as_opmd_error(error)), **common)

    def _answer(self, fields: wire.Message, role: Role | None) -> Reply:
        op = fields.pop("op")
        if fields.pop("v", wire.VERSION) != wire.VERSION:
            raise OpmdError(f"This daemon speaks protocol {wire.VERSION}. Send that as `v`.")
        if op not in self._ops:
            raise OpmdError(f"There is no op {op[:40]!r}. {suggest(op[:40], self._ops)}")
        require_role(role, {**fields, "op": op})
        if op not in READ_OPS and self._reporter.reason is not None:
            raise OpmdError("The daemon has stopped. Start it again.")
        if op != "status":
            self.last_read = time.monotonic()
        model, answer = self._ops[op]
        reply = answer(requests.parse(model, op, fields) if model else fields)
        return reply | {"operator": role == "operator"} if op == "describe" else reply

    def _fetch(self, request: requests.Fetch) -> Reply:
        publisher, stream = self._publisher, request.stream
        available = publisher.available(stream)
        limit = wire.fetch_limit(publisher.streams[stream].channels)
        if request.samples > limit:
            raise _OutOfRange(f"One fetch takes at most {limit} samples. Ask in parts.", available)
        try:
            if request.first >= available["stop"]:
                raise Overrun(request.first, **available)
            block = publisher.fetch(stream, request.first, request.samples)
        except Overrun as error:
            raise _OutOfRange(
                f"Sample {request.first} of {stream} is not in the history, which holds from "
                f"{error.start} up to {error.stop}. Ask within that range.",
                {"start": error.start, "stop": error.stop},
            ) from error
        header = wire.block_header(block, publisher.run_id, publisher.rate)
        return header | publisher.available(stream) | {"payload": wire.block_payload(block)}

    def _events(self, request: requests.Events) -> Reply:
        available, oldest, following = self._publisher.events.since(request.since)
        first = request.first or 0
        stop = 2**64 if request.samples is None else first + request.samples
        found = [
            e
            for e in available
            if first <= e["sample"] < stop and request.kind in (None, e["kind"])
        ]
        more = len(found) > requests.MAX_EVENTS
        return {
            "events": found[: requests.MAX_EVENTS],
            "more": more,
            "next": found[requests.MAX_EVENTS]["id"] if more else following,
            "oldest": oldest,
        }

    def _removing(self, _: requests.Request) -> Reply:
        layout = self._runtime.spec.layout
        names = [layout.names[row] for row in layout.field_rows]
        return {"removing": self._runtime.clean.chain_status.components, "channels": names}

    def _or_now(self, sample: int | None) -> int:
        return self._publisher.raw.stop if sample is None else sample

    def _calibration(self, request: requests.InForce) -> Reply:
        change = self._runtime.calibration_at(self._or_now(request.sample))
        # A recorder must store the blank one too, with which an undo went back to none.
        if not change or (request.sample is None and not change.calibration.seconds):
            raise OpmdError("No calibration is in force at that sample. Run `opmd calibrate`.")
        return {"sample": change.sample, "payload": calibration_to_bytes(change.calibration)}

    def _model(self, request: requests.InForce) -> Reply:
        models = self._runtime.schedule.in_force(Model, self._or_now(request.sample))
        for model in reversed(models):
            if request.stage in (None, model.stage):
                fields = {"sample": model.sample, "stage": model.stage, "due": model.due}
                return fields | {"payload": model_to_bytes(model)}
        raise OpmdError("No live model is available for that sample. See the `model` events.")

    def _mark(self, request: requests.Mark) -> Reply:
        publisher, sample = self._publisher, self._or_now(request.sample)
        if request.time is not None:
            if request.sample is not None:
                raise OpmdError("A marker takes a sample or a time. Give only one.")
            sample = publisher.clock.sample_at(request.time)
        if not 0 <= sample <= publisher.raw.stop + _MARK_AHEAD_S * publisher.rate:
            raise OpmdError(
                f"The marker falls outside the run, which is at sample {publisher.raw.stop}. Give "
                f"a sample, or a time in Unix nanoseconds, at most {_MARK_AHEAD_S:g} s ahead."
            )
        publisher.publish_event(Event(sample, "marker", {"text": request.text}))
        return {"sample": sample}

    def _calibrate(self, request: requests.Calibrate) -> Reply:
        spec = self._runtime.spec
        if request.settings:
            spec = with_stage_settings(spec, self._runtime.config, request.settings)
        reply = self._runtime.calibrator.start(spec, request.seconds)
        self._runtime.calibrator.note_recorders(self._reporter.recorders.names())
        self._runtime.driver.begin_empty_room(request.seconds)
        return reply

    def _cancel_calibration(self, request: requests.CancelCalibration) -> Reply:
        self._runtime.calibrator.cancel(request.id)
        self._runtime.driver.begin_empty_room(0)
        return {}

    def _undo_calibration(self, _: requests.Request) -> Reply:
        sample = self._runtime.calibrator.undo()
        calibration = self._runtime.calibrator.current.calibration
        return {"sample": sample, "created_ns": calibration and calibration.created_ns}

    def _recording(self, request: requests.Heartbeat) -> Reply:
        reply = self._reporter.recorders.heartbeat(request, self._speaker)
        self._runtime.calibrator.note_recorders(self._reporter.recorders.names())
        return reply

    def _set_bad(self, request: requests.SetBad) -> Reply:
        return {"sample": self._runtime.mark(request.channel, request.bad)}

    def _head(self, request: requests.HeadPlace) -> Reply:
        self._runtime.head = request.layout()
        self._reporter.describe_geometry()
        return {"recorders": self._reporter.recorders.names()}

    def _pose(self, request: PoseRequest) -> Reply:
        if not isinstance(pose := self._runtime.inspection.pose, PoseMessages):
            raise OpmdError("This daemon takes no poses. Start it with --set pose.messages=true.")
        return pose.handle(request)
