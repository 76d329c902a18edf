"""The archive of calibrations and live models beside a recording."""

import logging
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...core.errors import OpmdError
from ...core.events import Event
from ...core.wire import Message
from ...formats.store.output import staged
from ...formats.store.run_paths import RunPaths
from ..control import Control, Refused
from ..history_client import HistoryClient

log = logging.getLogger(__name__)

# Older ones have left the daemon's history, so they could not be fetched again.
_WATCHED_MODELS = 100


class _Item(NamedTuple):
    """The model of `stage` or, with no stage, the calibration that is in force at `sample`."""

    sample: int
    stage: str | None
    announced: bool
    """Whether an event told of it, so that it must exist."""
    content: bytes | None = None


class ModelArchiver:
    """A thread that stores each calibration and model, from those in force at the sample `first`.

    A failure here is logged and kept in `failure`, and never ends a recording.
    """

    def __init__(self, run: RunPaths, first: int, control: Control, description: Message) -> None:
        self.failure: str | None = None
        self._run = run
        self._control = Control(control.address, control.key)
        self._history = HistoryClient(self._control, description["run"], timeout_s=20.0)
        self._thread = ThreadPoolExecutor(1, "archiver")
        self._stored: dict[Path, _Item] = {}
        self._lock = threading.Lock()
        chains = (stream["chain"] for stream in description["streams"].values())
        for stage in (None, *{stage["name"] for chain in chains for stage in chain}):
            self._thread.submit(self._fetch_and_write, _Item(first, stage, announced=False))

    def store(self, change: Event) -> None:
        """Store what a `model` event announces."""
        stage = None if change.fields["origin"] == "calibration" else change.fields["stage"]
        self._thread.submit(self._fetch_and_write, _Item(change.sample, stage, announced=True))

    def restore(self) -> list[Path]:
        """Store again what has been deleted or emptied, and return its paths."""
        with self._lock:
            gone = [path for path in self._stored if not _has_content(path)]
            for path in gone:
                self._thread.submit(self._fetch_and_write, self._stored.pop(path))
        return gone

    def move_to(self, run: RunPaths) -> None:
        """Go on in another run, and store there what this one was given."""
        self._thread.submit(self._move, run)

    def close(self) -> None:
        self._thread.shutdown()
        self._control.close()

    def _move(self, run: RunPaths) -> None:
        if run != self._run:
            with suppress(OSError):
                shutil.copytree(self._run.models, run.models)
        with self._lock:
            self._run, stored, self._stored = run, self._stored, {}
        for item in stored.values():
            self._fetch_and_write(item)

    def _fetch_and_write(self, item: _Item) -> None:
        what = f"model of {item.stage}" if item.stage else "calibration"
        try:
            self._write(item)
        except (OpmdError, OSError) as error:
            if item.announced or not isinstance(error, Refused):
                self.failure = f"A {what} is not stored, so `opmd clean --follow` will fail."
                log.warning("The %s at sample %d is not stored: %s", what, item.sample, error)
        except Exception:  # Nobody reads the future.
            log.exception("The %s at sample %d is not stored.", what, item.sample)

    def _write(self, item: _Item) -> None:
        if item.stage is None:
            # Kept, since the daemon forgets it once it is superseded.
            content = item.content or self._request("calibration", item)["payload"]
            path = self._run.recalibration(item.sample) if item.announced else self._run.calibration
            item = item._replace(content=content)
        else:
            reply = self._request("model", item, stage=item.stage)
            content, path = reply["payload"], self._run.model(reply["sample"], item.stage)
            item = item._replace(announced=False)
        with staged(path, overwrite=True) as draft:
            draft.write_bytes(content)
        with self._lock:
            self._stored[path] = item
            for old in [p for p, each in self._stored.items() if each.stage][:-_WATCHED_MODELS]:
                del self._stored[old]

    def _request(self, op: str, item: _Item, **fields: str) -> Message:
        return self._history.request(op, sample=item.sample, **fields)


def _has_content(path: Path) -> bool:
    try:
        return path.stat().st_size > 0
    except (FileNotFoundError, NotADirectoryError):
        return False
