"""The replies to `describe` and `status`: what the daemon says about itself."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from ...core import wire
from ...core.errors import listing
from ...core.text import printable
from ...core.wall_clock import wall_ns
from ...dsp.geometry.checks import geometry_warnings
from ...dsp.health.subject import subject_warning
from ..realtime.runtime import Runtime
from . import requests
from .heartbeats import Heartbeats

_COMPONENTS = 32
_BEHIND_S = 1.0
# A model is due some seconds after its data, so the learner may lag more than a stream.
_LEARNER_BEHIND_S = 3.0
_OLD_CALIBRATION_S = 24 * 3600
_LITTLE_SPACE_S = 600


class StatusReporter:
    """The builder of the description and the status, with its warnings, from the `Runtime`."""

    def __init__(
        self,
        runtime: Runtime,
        subscribers: Callable[[], int],
        expected: Iterable[tuple[str, ...]] = (),
        more_warnings: Callable[[], Iterable[str | None]] = tuple,
    ) -> None:
        """`expected` are the recorders that the last daemon had when it crashed."""
        self.recorders = Heartbeats(expected)
        self._more_warnings = more_warnings
        self.reason: str | None = None
        """Why the daemon stopped, once its streams are final."""
        self._runtime, self._subscribers = runtime, subscribers
        self._began = time.monotonic()
        run_id = runtime.publisher.run_id
        self._identity = {"v": wire.VERSION, "run": run_id, "version": version("opmd")}
        self.describe_geometry()

    def describe_geometry(self) -> None:
        """Take up the head that an operator has found, in place of the configured one."""
        config, layouts, head = self._runtime.config, self._runtime.layouts, self._runtime.head
        if head is not None:
            layouts = {name: replace(head, channels=old.channels) for name, old in layouts.items()}
            # Cleaning a run again with its stored configuration must not put the old head back.
            config = config.model_copy(update={"head": config.head.unplaced()})
        self._config = config.to_toml()
        self._layouts = {name: layout.to_map() for name, layout in layouts.items()}
        self._geometry_warnings = geometry_warnings(layouts["raw"])

    def description(self) -> dict[str, Any]:
        runtime, source = self._runtime, self._runtime.source
        chains = {name: each.chain_status.stages for name, each in runtime.streams.items()}
        streams = {
            name: {
                "rate": source.rate,
                "delay": runtime.delay_s(name),
                "chain": chains.get(name, []),
                **layout,
            }
            for name, layout in self._layouts.items()
        }
        widest = max(history.channels for history in runtime.publisher.streams.values())
        return self._identity | {
            "streams": streams,
            "source": dict(source.details),
            "line_hz": runtime.config.line_hz or source.line_hz,
            "config": self._config,
            "limit_changes": runtime.acquisition.limit_changes,
            "limits": {
                "request_bytes": wire.MAX_REQUEST_BYTES,
                "fetch_samples": wire.fetch_limit(widest),
                "marker_characters": wire.MAX_MARKER_CHARACTERS,
                "channels": wire.MAX_CHANNELS,
                "calibration_s": requests.LONGEST_CALIBRATION_S,
            },
        }

    def status(self) -> dict[str, Any]:
        runtime, publisher = self._runtime, self._runtime.publisher
        acquisition, learner = runtime.acquisition, runtime.learner
        chain = runtime.clean.chain_status
        streams = {name: self._stream(name) for name in publisher.streams}
        status = self._identity | {
            "state": "running" if self.reason is None else "stopped",
            "reason": self.reason,
            "time": wall_ns(),
            "uptime_s": time.monotonic() - self._began,
            "source": runtime.source.details.get("driver", runtime.config.source_name()),
            "rate": publisher.rate,
            "channels": len(runtime.spec.layout),
            "sample": streams["raw"]["stop"],
            "streams": streams,
            "behind": [
                consumer.name
                for consumer in runtime.consumers
                if consumer.behind_s - consumer.hop / publisher.rate
                > (_LEARNER_BEHIND_S if consumer is learner else _BEHIND_S)
            ],
            "gaps": acquisition.gaps,
            "lost": acquisition.lost,
            "device": acquisition.device,
            "bad": [runtime.spec.layout.names[row] for row in runtime.inspection.bad],
            "health": runtime.inspection.health(),
            "calibration": self._calibration(),
            "calibrating": runtime.calibrator.progress(),
            "can_undo_calibration": runtime.calibrator.previous is not None,
            "aside": {stage["name"]: stage["aside"] for stage in chain.stages if stage["aside"]},
            "notes": [note for stage in chain.stages for note in stage["notes"]],
            "removing": chain.strongest(_COMPONENTS),
            "shielding_db": runtime.clean.shielding_db,
            "learner": learner
            and {"behind_s": learner.behind_s, "models": learner.models, "late": learner.late},
            "events": publisher.events.next_id,
            "history_s": publisher.raw.capacity / publisher.rate,
            "subscribers": self._subscribers(),
            "recorders": self.recorders.present(),
            "missing_recorders": self.recorders.missing(),
        }
        warnings = filter(None, [*self._more_warnings(), *self._warnings(status)])
        return status | {"warnings": list(map(printable, warnings))}

    def _stream(self, name: str) -> dict[str, Any]:
        publisher, consumer = self._runtime.publisher, self._runtime.streams.get(name)
        return publisher.available(name) | {
            "delay": self._runtime.delay_s(name),
            "behind_s": consumer.behind_s if consumer else 0.0,
            "latency_s": publisher.streams[name].latency_s,
            "lost": consumer.lost if consumer else 0,
        }

    def _calibration(self) -> dict[str, Any] | None:
        change = self._runtime.calibration_at(self._runtime.raw.stop)
        if not change or not change.calibration.seconds:
            return None
        calibration = change.calibration
        created_s = calibration.created_ns / 1e9
        return {
            "created_ns": calibration.created_ns,
            "age_s": max(0.0, time.time() - created_s) if created_s else 0.0,
            "seconds": calibration.seconds,
            "sample": change.sample,
            "stages": list(calibration.stages),
            "unusable": list(calibration.unusable),
            "signs": list(self._runtime.calibrator.current.signs),
        }

    def _warnings(self, status: dict[str, Any]) -> Iterator[str]:
        if (device := status["device"]) and device["state"] == "lost":
            yield f"The device is lost: {device['detail']}"
        if missing := status["missing_recorders"]:
            yield (
                f"The recorder {listing(missing)} fell silent without closing its files. Start it "
                "again at once: it fetches what it missed from the history."
            )
        if status["gaps"]:
            yield f"{status['lost']} samples were lost, in {status['gaps']} gap(s)."
        if status["behind"]:
            yield f"Falling behind: {listing(status['behind'])}. Raw is whole."
        yield from filter(None, (consumer.recent_failure for consumer in self._runtime.consumers))
        if status["bad"]:
            yield f"Bad channels: {listing(status['bad'])}."
        if warned := [entry["channel"] for entry in status["health"] if entry.get("warning")]:
            yield f"Outside the linear range: {listing(warned)}. Zero these sensors again."
        yield from self._geometry_warnings
        if idle := self._runtime.clean.chain_status.warning:
            yield idle
        if (age_s := (status["calibration"] or {}).get("age_s", 0)) > _OLD_CALIBRATION_S:
            yield f"The calibration is {age_s / 3600:.0f} h old. Make a new one."
        calibrator = self._runtime.calibrator
        undo = "`opmd calibrate --undo` puts back the one before."
        if signs := calibrator.current.signs:
            yield f"The calibration is in doubt. {subject_warning(signs)} {undo}"
        if names := calibrator.during_run:
            remedy = "`opmd calibrate --cancel` ends it." if calibrator.under_way else undo
            yield (
                f"The calibration was asked for while {listing(names)} recorded a run. If a "
                f"subject is under the sensors, it removes brain signal. {remedy}"
            )
        for recorder in status["recorders"]:
            if recorder["problem"]:
                yield f"The recorder {recorder['name']} reports: {recorder['problem']}"
            if (free_s := recorder["free_s"]) is not None and free_s < _LITTLE_SPACE_S:
                yield f"The disk of {recorder['name']} is full in {free_s / 60:.0f} min."
