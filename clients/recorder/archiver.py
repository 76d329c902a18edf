"""The archive of calibrations and live models beside a recording."""

import logging
from concurrent.futures import ThreadPoolExecutor

from ...core.errors import OpmdError
from ...core.events import Event
from ...core.wire import Message
from ...formats.store.output import staged
from ...formats.store.run_paths import RunPaths
from ..control import Control, Refused
from ..history_client import HistoryClient

log = logging.getLogger(__name__)


class ModelArchiver:
    """A thread that stores each calibration and model, from those in force at the sample `first`.

    A failure here is logged, and never ends a recording.
    """

    def __init__(self, run: RunPaths, first: int, control: Control, description: Message) -> None:
        self._run = run
        self._control = Control(control.address, control.key)
        self._history = HistoryClient(self._control, description["run"], timeout_s=20.0)
        self._thread = ThreadPoolExecutor(1, "archiver")
        chains = (stream["chain"] for stream in description["streams"].values())
        for stage in (None, *{stage["name"] for chain in chains for stage in chain}):
            self._thread.submit(self._fetch_and_write, first, stage, announced=False)

    def store(self, change: Event) -> None:
        """Store what a `model` event announces."""
        stage = None if change.fields["origin"] == "calibration" else change.fields["stage"]
        self._thread.submit(self._fetch_and_write, change.sample, stage, announced=True)

    def close(self) -> None:
        self._thread.shutdown()
        self._control.close()

    def _fetch_and_write(self, sample: int, stage: str | None, announced: bool) -> None:
        """Store a stage's model or, with no stage, the calibration."""
        what = f"model of {stage}" if stage else "calibration"
        try:
            if stage is None:
                reply = self._history.request("calibration", sample=sample)
                path = self._run.recalibration(sample) if announced else self._run.calibration
            else:
                reply = self._history.request("model", sample=sample, stage=stage)
                path = self._run.model(reply["sample"], stage)
            with staged(path, overwrite=True) as draft:
                draft.write_bytes(reply["payload"])
        except (OpmdError, OSError) as error:
            if announced or not isinstance(error, Refused):
                log.warning("The %s at sample %d is not stored: %s", what, sample, error)
        except Exception:  # Nobody reads the future.
            log.exception("The %s at sample %d is not stored.", what, sample)
