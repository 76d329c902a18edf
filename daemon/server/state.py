"""What a daemon keeps on the disk, so that after a crash the next one goes on as it left off."""

import hashlib
import logging
import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from platformdirs import user_state_path
from pydantic import BaseModel, ValidationError

from ...core.changes import Calibration
from ...core.errors import OpmdError, as_opmd_error, listing
from ...core.layout import Layout
from ...dsp.chain.spec import ChainSpec
from ...formats.store.calibration import calibration_to_bytes, load_calibration
from ...formats.store.output import staged
from ...pipeline.config.schema import Config
from ..realtime.calibrator import Adopted
from ..realtime.consumer import FAILURE_SHOWN_S
from ..realtime.runtime import Choices
from .requests import HeadPlace

log = logging.getLogger(__name__)

# A longer pause is another lab day, with another helmet and another room.
_MAX_PAUSE_S = 12 * 3600
_KEPT_S = 30 * 86400
_TOUCH_S = 60.0
# A change is acknowledged once it is on the disk, unless the disk takes longer than this.
_WRITE_WAIT_S = 0.5
_STATE = "state.json"


@dataclass(frozen=True)
class DaemonState:
    """All that operators have changed in a running daemon, and the recorders that it expects."""

    current: Adopted
    previous: Adopted | None = None
    marks: frozenset[str] = frozenset()
    head: Layout | None = None
    recorders: frozenset[tuple[str, ...]] = frozenset()
    """Each as its name, followed by its owner."""
    lost_calibration: str | None = None
    lost_marks: str | None = None
    """With `lost_calibration`: what a restart could not restore, until an operator replaces it."""


class _StoredCalibration(BaseModel):
    """An `Adopted`, with its calibration as the name of a file."""

    file: str | None
    signs: tuple[str, ...]


class _StoredState(BaseModel):
    """The content of `state.json`."""

    sensors: str
    """A digest of the rate and the field channels."""
    configured_ns: int | None
    """When the calibration that the configuration names was made."""
    current: _StoredCalibration | None
    """None for the configuration's own."""
    previous: _StoredCalibration | None
    marks: frozenset[str]
    head: HeadPlace | None = None
    recorders: frozenset[tuple[str, ...]]
    lost_calibration: str | None
    lost_marks: str | None


class StateStore:
    """The folder of one configuration's state, and the thread that writes it.

    Only the daemon that has bound the configuration's address may use it.
    """

    def __init__(self, config: Config, configured: Calibration | None) -> None:
        self._folder = state_root() / _digest(config.address) / _digest(config.to_toml())
        self._configured = configured
        self._configured_ns = configured and configured.created_ns
        self._sensors = ""
        self.state = DaemonState(Adopted(configured))
        self._restored: str | None = None
        self._restored_at = 0.0
        self._failure: str | None = None
        self._written = self.state
        self._changed = threading.Condition()
        self._closed = False
        self._thread = threading.Thread(target=self._keep, name="state", daemon=True)

    def restore(self, spec: ChainSpec) -> Choices:
        """Take up what a crash left and still holds for these channels, and begin to keep it."""
        self._sensors = _sensors_digest(spec.layout, spec.rate)
        try:
            self._remove_old()
            self.state = self._read(spec.layout)
        except (OSError, ValidationError):
            lost = (
                f"The state of the last daemon, in {self._folder}, cannot be read. Its calibration "
                "and its marked channels are gone: set them again."
            )
            self.state = replace(self.state, lost_calibration=lost)
        self._thread.start()
        return Choices(self.state.current, self.state.previous, self.state.marks, self.state.head)

    def update(self, choices: Choices, recorders: frozenset[tuple[str, ...]]) -> None:
        old = self.state
        state = DaemonState(
            *choices,
            recorders,
            old.lost_calibration if choices.current == old.current else None,
            old.lost_marks if choices.marks == old.marks else None,
        )
        if state != old and not self._closed:
            with self._changed:
                self.state = state
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._written is state, _WRITE_WAIT_S)

    def warnings(self) -> Iterator[str | None]:
        yield from (self.state.lost_calibration, self.state.lost_marks, self._failure)
        if time.monotonic() - self._restored_at < FAILURE_SHOWN_S:
            yield self._restored

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(10 * _WRITE_WAIT_S)

    def discard(self) -> None:
        """After a proper stop, the next daemon starts afresh."""
        self.close()
        with suppress(OSError):
            (self._folder / _STATE).unlink()
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            self._folder.parent.rmdir()

    def _read(self, layout: Layout) -> DaemonState:
        path = self._folder / _STATE
        if not path.exists():
            return replace(self.state, lost_calibration=self._left_by_another())
        stored, pause_s = _StoredState.model_validate_json(path.read_bytes()), _age_s(path)
        refusal = None
        if abs(pause_s) > _MAX_PAUSE_S:
            refusal = f"the last daemon ended {pause_s / 3600:.0f} h ago"
        marks = frozenset() if refusal else stored.marks & set(_field_names(layout))
        state = replace(self.state, marks=marks)
        if not refusal:
            state = replace(
                state,
                recorders=stored.recorders,
                lost_calibration=stored.lost_calibration,
                lost_marks=stored.lost_marks,
            )
        if lost := sorted(stored.marks - marks):
            why = refusal or "there are no such channels now"
            lost_marks = f"The marks on {listing(lost)} were NOT restored: {why}. Check them."
            state = replace(state, lost_marks=lost_marks)
        if stored.sensors != self._sensors:
            refusal = "it is for another layout or rate"
        if stored.head and not refusal:
            state = replace(state, head=stored.head.layout())
        state = self._with_calibrations(state, stored, refusal)
        calibration = state.current.calibration
        taken = ["its calibration"] if calibration and calibration is not self._configured else []
        taken += [f"the marks on {listing(sorted(marks))}"] if marks else []
        taken += ["the head's position"] if state.head is not None else []
        if taken:
            self._restored_at = time.monotonic()
            kept = " and ".join(taken)
            self._restored = f"The last daemon did not stop properly. This one goes on with {kept}."
        return state

    def _with_calibrations(
        self, state: DaemonState, stored: _StoredState, refusal: str | None
    ) -> DaemonState:
        if stored.current is None:
            return state
        file, remedy = stored.current.file, "Calibrate again."
        try:
            current = self._load(stored.current)
        except OpmdError:
            refusal = "its file is damaged"
        else:
            made_ns = current.calibration and current.calibration.created_ns
            if self._configured_ns not in (stored.configured_ns, made_ns):
                refusal, remedy = "the configuration's has changed", "That one is in force."
            elif not refusal:
                state = replace(state, current=current)
            elif file and stored.sensors == self._sensors:
                aside = self._folder.with_name("not-restored.npz")
                shutil.copy(self._folder / Path(file).name, aside)
                remedy = f"Calibrate again, or serve with --calibration {aside}."
        if refusal:
            lost = f"The last daemon's calibration was NOT restored: {refusal}. {remedy}"
            return replace(state, lost_calibration=lost) if file else state
        with suppress(OpmdError):
            state = replace(state, previous=stored.previous and self._load(stored.previous))
        return state

    def _load(self, stored: _StoredCalibration) -> Adopted:
        path = stored.file and self._folder / Path(stored.file).name
        return Adopted(load_calibration(path) if path else None, stored.signs)

    def _left_by_another(self) -> str | None:
        """A warning, if a daemon of another configuration has just crashed on this address."""
        for path in self._folder.parent.glob(f"*/{_STATE}"):
            with suppress(OSError, ValidationError):
                stored = _StoredState.model_validate_json(path.read_bytes())
                told = path.with_name("told")
                news = not told.exists() or _age_s(told) > _age_s(path)
                if news and _age_s(path) < _MAX_PAUSE_S and (stored.current or stored.marks):
                    told.touch()
                    return (
                        "A daemon with another configuration crashed on this address. Its "
                        "calibration and its marked channels were NOT restored. Set them again."
                    )
        return None

    def _remove_old(self) -> None:
        for path in state_root().glob(f"*/*/{_STATE}"):
            with suppress(OSError):
                if path.parent != self._folder and _age_s(path) > _KEPT_S:
                    shutil.rmtree(path.parent)
                    path.parent.parent.rmdir()

    def _keep(self) -> None:
        """Write each change. In between, the file's date tells that the daemon still ran."""
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._closed or self._written is not self.state, _TOUCH_S
                )
                state, closed = self.state, self._closed
            if state is not self._written or (not closed and self._folder.exists()):
                try:
                    self._write(state)
                    self._failure = None
                except Exception as error:
                    cause = f"{error}." if isinstance(error, OSError) else as_opmd_error(error)
                    self._failure = (
                        "A restart would lose the calibration and the marked channels, since they "
                        f"cannot be saved in {self._folder}. {cause}"
                    )
            with self._changed:
                self._written = state
                self._changed.notify_all()
            if closed:
                return

    def _write(self, state: DaemonState) -> None:
        unchanged = state.current.calibration is self._configured and state.previous is None
        stored = _StoredState(
            sensors=self._sensors,
            configured_ns=self._configured_ns,
            current=None if unchanged else self._store(state.current),
            previous=state.previous and self._store(state.previous),
            marks=state.marks,
            head=None if state.head is None else HeadPlace.of(state.head),
            recorders=state.recorders,
            lost_calibration=state.lost_calibration,
            lost_marks=state.lost_marks,
        )
        with staged(self._folder / _STATE, overwrite=True) as draft:
            draft.write_text(stored.model_dump_json(), encoding="utf-8")
        needed = {each.file for each in (stored.current, stored.previous) if each}
        for path in self._folder.glob("*.npz"):
            if path.name not in needed:
                path.unlink()

    def _store(self, adopted: Adopted) -> _StoredCalibration:
        if adopted.calibration is None:
            return _StoredCalibration(file=None, signs=())
        path = self._folder / f"calibration-{adopted.calibration.created_ns}.npz"
        if not path.exists():
            with staged(path) as draft:
                draft.write_bytes(calibration_to_bytes(adopted.calibration))
        return _StoredCalibration(file=path.name, signs=adopted.signs)


def state_root() -> Path:
    """The platform's folder for a user's state. `XDG_STATE_HOME` moves it, on Windows too."""
    chosen = os.environ.get("XDG_STATE_HOME")
    return Path(chosen, "opmd") if chosen else user_state_path("opmd", appauthor=False)


def _field_names(layout: Layout) -> list[str]:
    return [layout.names[row] for row in layout.field_rows]


def _sensors_digest(layout: Layout, rate: float) -> str:
    channels = (layout.channels[row] for row in layout.field_rows)
    # The digits of the rate that a sample clock can change from one start to the next are left out.
    return _digest(f"{rate:.4g} {[(c.name, c.kind, c.position, c.orientation) for c in channels]}")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _age_s(path: Path) -> float:
    return time.time() - path.stat().st_mtime
