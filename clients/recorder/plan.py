"""The plan of a recording, and the choice of its first sample."""

import logging
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ...core.errors import ConfigError, suggest
from ...core.wire import SOURCE_ENDED, STREAMS, Message
from ...formats.store.run_paths import RunPaths
from .folder import StoredRun, stored_runs

log = logging.getLogger(__name__)

_MARGIN_S = 2.0
"""Of a full history, the oldest part is overwritten before a recorder that starts can fetch it."""
_RECENT_S = 600.0
"""A run that ended longer ago belongs to another measurement."""
_MAX_EARLIER = 100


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
    unrecorded: int = 0
    """Samples between that run and `first`, which have left the history."""


def choose_start(plan: RecordingPlan, status: Message, own: RunPaths | None = None) -> Start:
    """`own` is the run that this recorder has just closed: it goes on from no other."""
    oldest = held = max(status["streams"][stream]["start"] for stream in plan.streams)
    present = status["sample"]
    if oldest:
        oldest = min(present, oldest + round(_MARGIN_S * status["rate"]))
    if plan.resume is not False and (earlier := _earlier_run(plan, status["run"], own)):
        name, same_daemon = earlier.paths.name, earlier.keys.get("Run") == status["run"]
        if same_daemon and earlier.stop >= held:
            first = min(earlier.stop, present)
            log.info("Going on from sample %d, where %s ends.", first, name)
            return Start(first, present - first, name)
        if same_daemon:
            log.warning("%s ends at sample %d, which has left the history.", name, earlier.stop)
        if earlier.age_s < _RECENT_S and not plan.from_start:
            log.info("Going on after %s from sample %d, the oldest there is.", name, oldest)
            unrecorded = oldest - (earlier.stop if same_daemon else 0)
            return Start(oldest, present - oldest, name if same_daemon else None, unrecorded)
    if status["reason"] == SOURCE_ENDED:
        log.info("The replay is over, so it is recorded from the daemon's history.")
    elif not plan.from_start:
        if status.get("source") == "replay" and present:
            played_s = present / status["rate"]
            log.info("The replay is at %.1f s. --from-start records all of it.", played_s)
        return Start(present)
    if oldest:
        log.warning("Sample 0 has left the history, so this begins at sample %d.", oldest)
    return Start(oldest, unrecorded=oldest)


def _earlier_run(plan: RecordingPlan, run_id: str, own: RunPaths | None) -> StoredRun | None:
    """The run to go on from: under the same labels, not live, and not yet continued."""
    newest = islice(stored_runs(plan.folder, plan.streams), _MAX_EARLIER)
    runs = [run for run in newest if all(run.keys.get(k) == x for k, x in plan.labels.items())]
    if own:
        return next((run for run in runs if run.paths == own), None)
    if plan.name:
        runs = [run for run in runs if run.keys.get("Recorder") == plan.name] or runs
    # A run of an earlier daemon tells only that this one is wanted from its start.
    runs = [run for run in runs if run.keys.get("Run") == run_id] or runs[:1]
    ended = [run for run in runs if not run.live and not _has_successor(run, runs)]
    for run in (run for run in ended if not run.closed):
        later = (other for other in ended if other.paths.number > run.paths.number)
        # A later run that overlaps it is another recorder's. Any other is a fresh start.
        if all(other.keys["FirstSample"] < run.stop for other in later):
            return run
    return max(ended, key=lambda run: run.stop, default=None) if plan.resume else None


def _has_successor(run: StoredRun, runs: list[StoredRun]) -> bool:
    later = (other.keys for other in runs if other.paths.number > run.paths.number)
    return any(run.paths.name in (keys.get("Continues"), keys.get("Replaces")) for keys in later)
