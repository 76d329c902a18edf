"""The state of a Neuro-1's sensors, and actions on them, from one background thread."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import asdict
from typing import Any, Self

from ...core.errors import ConfigError, OpmdError, as_opmd_error, suggest
from ...core.events import Kind
from ..network.driver import MAX_PAUSE_S
from ..network.peer import POLL_S, PeerLost
from ..network.tcp import TcpConnection
from ..quspin.request import SensorRequest, parse_request
from .channels import AXES
from .frames import Frame, FrameParser, text_bytes
from .procedure import ACTIONS, ArrayProcedure, encode_command
from .settings import COMMAND_PORT, SLOTS, STATUS_PORT, Neuro1Settings
from .status import SensorStatus, parse_status

log = logging.getLogger(__name__)

Change = tuple[Kind, dict[str, Any]]
"""An event that has no sample yet."""

_UNKNOWN = SensorStatus({})


class Neuro1Control:
    """The follower of the status port, which answers requests as `SensorControl` does.

    `request` and `take_changes` may be called from any thread, and never wait for the network.
    """

    def __init__(self, settings: Neuro1Settings) -> None:
        self._settings, self._title = settings, settings.title(STATUS_PORT)
        self._statuses: dict[int, SensorStatus] = {}
        self._report = b""
        # Why there is no status: '' while there is one, and None until that is known.
        self._outage: str | None = None
        self._action = "status"
        self._procedure: ArrayProcedure | None = None
        self._steps: Iterator[str] | None = None
        self._step = self._failure = ""
        self._commands: TcpConnection | None = None
        self._faults: dict[int, str] = {}
        self._masked: set[str] = set()
        self._changes: deque[Change] = deque()
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="sensors", daemon=True)

    def open(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(2 * POLL_S)

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def take_changes(self) -> list[Change]:
        return [self._changes.popleft() for _ in range(len(self._changes))]

    def request(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Begin an action without waiting for it, and return the state of the chosen sensors."""
        request = parse_request(fields)
        with self._lock:
            known = {str(number): number for number in self._numbers()}
            for name in request.sensors:
                if name not in known:
                    raise ConfigError(f"There is no sensor {name!r}. {suggest(name, known)}")
            if request.action != "status":
                self._begin(request)
            names = dict.fromkeys(request.sensors or known)
            return {"sensors": [self._to_map(known[name]) for name in names]}

    def _numbers(self) -> list[int]:
        return sorted(set(self._settings.sensors) or self._statuses or range(1, SLOTS + 1))

    def _begin(self, request: SensorRequest) -> None:
        if request.action not in ACTIONS:
            raise ConfigError(
                f"No command is known that sets a Neuro-1's {request.action}. Use QuSpin's program."
            )
        if request.sensors:
            raise ConfigError("A Neuro-1's commands reach all its sensors. Leave out --sensor.")
        if self._steps:
            raise OpmdError(f"The sensors are still busy with {self._action}. Wait for it.")
        if self._outage:
            raise OpmdError(f"Without the status, no command is sent. {self._outage}")
        procedure = ArrayProcedure(self._statuses, self._send, self._settings, request.timeout_s)
        self._procedure, self._steps = procedure, procedure.perform(request.action)
        self._action, self._step, self._failure = request.action, "status", ""
        self._tell("all", self._action, f"{self._action} begins")

    def _to_map(self, number: int) -> dict[str, Any]:
        status, procedure = self._statuses.get(number, _UNKNOWN), self._procedure
        state, note = "idle", self._outage or ""
        if self._steps or self._outage is None:
            state = "busy"
        elif procedure and (failure := self._failure or procedure.failures.get(number)):
            state, note = "failed", failure
        elif procedure and number in procedure.sensors:
            state, note = "done", note or "; ".join(procedure.notes)
        elif procedure:
            state = "skipped"
        return {
            "name": str(number),
            "port": str(self._settings.port + STATUS_PORT),
            "responding": self._outage == "",
            "action": self._action,
            "state": state,
            "step": (self._step or "status") if state == "busy" else "",
            "note": note,
            "unfinished": [],
            "fault": status.summary(),
            "readings": asdict(status.readings()),
        }

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with closing(self._settings.connect(STATUS_PORT)) as connection:
                    self._follow(connection)
            except Exception as error:
                self._on_outage(str(as_opmd_error(error)))
                self._closing.wait(MAX_PAUSE_S)
        self._hang_up()

    def _follow(self, connection: TcpConnection) -> None:
        parser, heard_at = FrameParser(text_bytes), time.monotonic()
        while not self._closing.is_set():
            asked_at = time.monotonic()
            if frames := parser.process(connection.receive(POLL_S)):
                heard_at = time.monotonic()
                self._on_report(frames[-1])
                self._advance()
            elif asked_at - heard_at > self._settings.timeout_s:
                raise PeerLost(f"{self._title} sends {parser.fault or 'nothing'}. Check the port.")

    def _on_report(self, frame: Frame) -> None:
        statuses = parse_status(frame) if frame.payload != self._report else {}
        with self._lock:
            if self._outage:
                log.info("%s reports on the sensors.", self._title)
            self._outage, self._report = "", frame.payload
            self._statuses |= statuses
            self._publish_faults()

    def _on_outage(self, cause: str) -> None:
        """The masks stay as they are: a sensor that was faulty is not known to have recovered."""
        with self._lock:
            if not self._outage:
                log.warning("%s Until then, only their samples tell of the sensors.", cause)
            self._outage = cause
            if self._steps:
                self._end(cause)

    def _advance(self) -> None:
        """Outside the lock, since a step may have to connect and send."""
        if not self._steps:
            return
        failure = ""
        try:
            if step := next(self._steps, None):
                self._step = step
                return
        except OpmdError as error:
            failure = str(error)
        with self._lock:
            self._end(failure)

    def _end(self, failure: str) -> None:
        assert self._procedure is not None
        self._steps, self._step, self._failure = None, "", failure
        self._hang_up()
        if failed := len(self._procedure.failures):
            failure = failure or f"{failed} of {len(self._procedure.sensors)} sensors did not pass."
        outcome = f"failed. {failure}" if failure else "done"
        self._tell("all", self._action, f"{self._action} {outcome}")
        self._publish_faults()

    def _send(self, command: str) -> None:
        self._commands = self._commands or self._settings.connect(COMMAND_PORT)
        with self._lock:
            self._publish_faults()
        self._commands.send(encode_command(command))

    def _hang_up(self) -> None:
        commands, self._commands = self._commands, None
        if commands:
            commands.close()

    def _publish_faults(self) -> None:
        """Mask the axes that have a fault or are being acted on, and release the others."""
        acting = self._procedure.sensors if self._steps and self._procedure else ()
        for number in self._numbers():
            status = self._statuses.get(number, _UNKNOWN)
            if (fault := status.summary()) != self._faults.get(number, ""):
                self._faults[number] = fault
                self._tell(str(number), "status", fault or "ok")
            for axis in AXES:
                name, bad = f"{axis}{number}", number in acting or bool(status.fault(axis))
                if bad != (name in self._masked):
                    self._masked ^= {name}
                    fields = {"channel": name, "bad": bad, "reason": "sensor"}
                    self._changes.append(("channel", fields))

    def _tell(self, sensor: str, action: str, text: str) -> None:
        fields = {"state": "sensor", "sensor": sensor, "action": action}
        self._changes.append(("device", fields | {"detail": f"{sensor}: {text}"}))
