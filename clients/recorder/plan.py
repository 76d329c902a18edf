"""The plan of a recording, and the choice of its first sample."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...core.errors import ConfigError, OpmdError, suggest
from ...core.wire import SOURCE_ENDED, STREAMS, Message
from ...formats.store.run_paths import RunPaths
from ...formats.tables.text import read_json

log = logging.getLogger(__name__)

_MARGIN_S = 2.0
"""Of a full history, the oldest part is overwritten before a recorder that starts can fetch it."""


@dataclass(frozen=True)
class RecordingPlan:
    """The options of `opmd record`: what to record, where, and for how long."""

    folder: Path
    streams: tuple[str, ...] = ("raw", "clean")
    seconds: float | None = None
    subject: str | None = None
    session: str | None = None
    task: str | None = None
    from_start: bool = False
    """Begin at the daemon's sample 0, from its history."""
    resume: bool | None = None
    """Begin where the folder's last recording ended. None: only if that one was cut short."""
    follow: bool = False
    """Wait for a daemon for as long as it takes."""
    name: str | None = None
    """How the daemon's status lists this recorder."""

    def __post_init__(self) -> None:
        for stream in self.streams:
            if stream not in STREAMS:
                raise ConfigError(f"There is no stream {stream!r}. {suggest(stream, STREAMS)}")
        if self.seconds is not None and not 0 < self.seconds <= 1e9:
            raise ConfigError("Give --seconds above 0 and at most 1e9, or none for no limit.")
        # In the order of their delay, so that the first is the first to know of an event.
        object.__setattr__(self, "streams", tuple(s for s in STREAMS if s in self.streams))

    @property
    def labels(self) -> dict[str, str | None]:
        """The subject, session and task, under their keys in `_meg.json`."""
        return {"Subject": self.subject, "Session": self.session, "TaskName": self.task}


class Start(NamedTuple):
    """The first sample of a run, and the earlier run that it continues."""

    first: int
    missed: int = 0
    """Samples from `first` on that an earlier recorder missed. They do not count as `seconds`."""
    continues: str | None = None
    """The name of that recorder's run."""


def choose_start(plan: RecordingPlan, status: Message) -> Start:
    oldest = max(status["streams"][stream]["start"] for stream in plan.streams)
    present = status["sample"]
    if plan.resume is not False and (earlier := _unfinished(plan, status["run"])):
        run, end = earlier
        if end >= oldest:
            first = min(end, present)
            log.info("Going on from sample %d, where %s ends.", first, run.name)
            return Start(first, present - first, run.name)
        log.warning("%s ends at sample %d, which has left the history.", run.name, end)
    if status["reason"] == SOURCE_ENDED:
        log.info("The replay is over, so it is recorded from the daemon's history.")
    elif not plan.from_start:
        if status.get("source") == "replay" and present:
            played_s = present / status["rate"]
            log.info("The replay is at %.1f s. --from-start records all of it.", played_s)
        return Start(present)
    if oldest:
        oldest = min(present, oldest + round(_MARGIN_S * status["rate"]))
        log.warning("Sample 0 has left the history, so this begins at sample %d.", oldest)
    return Start(oldest)


def _unfinished(plan: RecordingPlan, run_id: str) -> tuple[RunPaths, int] | None:
    """The newest run from this daemon under the same labels, and where its shortest file ends."""
    same = {**plan.labels, "Run": run_id}
    found = (RunPaths.of(path.with_suffix(".bin")) for path in plan.folder.glob("run-*_meg.json"))
    for run in sorted(set(filter(None, found)), key=lambda run: -run.number):
        try:
            paths = map(run.stream, plan.streams)
            files = [(path, read_json(path.with_suffix(".json"))) for path in paths]
            if any(keys.get(key) != value for _, keys in files for key, value in same.items()):
                continue
            if not plan.resume and all("SHA256" in keys for _, keys in files):
                return None
            return run, min(_end(path, keys) for path, keys in files)
        except (OpmdError, OSError, LookupError, TypeError, ZeroDivisionError):
            continue  # Another program's files, or a recording of other streams.
    return None


def _end(path: Path, keys: Message) -> int:
    size = path.stat().st_size if path.exists() else 0
    return keys["FirstSample"] + size // (4 * keys["ChannelCount"])
