"""Lab Streaming Layer's library and its marker streams, for the bridge and the source alike."""

import logging
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

from ..core.errors import OpmdError

log = logging.getLogger(__name__)

OWN_SOURCE = "opmd "
"""How the source id of an outlet of `opmd lsl` begins."""
SEARCH_S = 1.0
"""How long a search for all streams lasts."""

_POLL_S = 0.2
_CONNECT_S = 5.0


def import_lsl() -> ModuleType:
    try:
        from mne_lsl import lsl
    except (ImportError, RuntimeError) as error:
        raise OpmdError(
            f"Lab Streaming Layer is not available ({error}). It needs an extra: "
            "pip install 'opmd[lsl]'."
        ) from error
    return lsl


class _Sender(NamedTuple):
    """The thread that reads one marker stream."""

    name: str
    thread: threading.Thread
    retired: threading.Event


class MarkerReader:
    """The reader of some marker streams, whose senders may start late, and start again.

    `wanted` chooses among the `StreamInfo`s on the network. `deliver` gets the text of each marker
    and its time on this machine's LSL clock, in a thread for each sender.
    """

    def __init__(
        self, wanted: Callable[[Any], bool], deliver: Callable[[str, float], None]
    ) -> None:
        self._wanted, self._deliver = wanted, deliver
        self._senders: dict[str, _Sender] = {}
        self._ignored: set[str] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._search, name="markers", daemon=True)

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_CONNECT_S)

    def _search(self) -> None:
        """It never rests, because an inlet does not always learn that its sender has gone."""
        while not self._closing.is_set():
            # Chosen here, since LSL would put a name into a query, where a quote breaks it.
            try:
                self._follow(filter(self._wanted, import_lsl().resolve_streams(SEARCH_S)))
            except Exception:
                log.exception("The search for marker streams failed. It is tried again.")
                self._closing.wait(_CONNECT_S)
        for sender in self._senders.values():
            sender.retired.set()
        for sender in self._senders.values():
            sender.thread.join(_CONNECT_S)

    def _follow(self, streams: Iterable[Any]) -> None:
        found = {info.uid: info for info in streams}
        self._senders = {uid: s for uid, s in self._senders.items() if s.thread.is_alive()}
        for uid in found.keys() - self._senders.keys() - self._ignored:
            info = found[uid]
            if info.sfreq:
                log.error("%s is ignored: it has a sampling rate, so holds no markers.", info.name)
                self._ignored.add(uid)
                continue
            for earlier in self._senders.keys() - found.keys():
                if self._senders[earlier].name == info.name:
                    self._senders[earlier].retired.set()
            retired = threading.Event()
            thread = threading.Thread(target=self._read, args=(info, retired), daemon=True)
            self._senders[uid] = _Sender(info.name, thread, retired)
            thread.start()

    def _read(self, info: Any, retired: threading.Event) -> None:
        """Pass on one sender's markers. If this thread ends, the search starts another."""
        try:
            inlet = import_lsl().StreamInlet(info, recover=False)
            # Before all else: the sender sees a consumer only once markers can be placed.
            offset_s = inlet.time_correction(_CONNECT_S)
            labels = _one_hot_labels(inlet)
            log.info("Reading markers from %s.", info.name)
            while not retired.is_set():
                try:
                    values, stamp = inlet.pull_sample(_POLL_S)
                    # A program that ends with its last marker cannot be asked for the time again.
                    with suppress(RuntimeError, TimeoutError):
                        offset_s = inlet.time_correction(0.0)
                    if stamp is not None:
                        self._deliver(_text(values, labels), stamp + offset_s)
                except (OpmdError, ValueError, OverflowError) as error:
                    log.warning("A marker from %s is lost. %s", info.name, error)
        except (RuntimeError, TimeoutError, UnicodeError):
            log.warning("The marker stream %s has gone. It is read again if it returns.", info.name)


def _one_hot_labels(inlet: Any) -> list[str] | None:
    """mne-lsl sends annotations as numbers, on a channel for each description."""
    if inlet.stype != "annotations" or inlet.dtype == "string":
        return None
    inlet.open_stream(_CONNECT_S)
    return inlet.get_sinfo(_CONNECT_S).get_channel_names()


def _text(values: Iterable[Any], labels: list[str] | None) -> str:
    if labels:
        values = [label for label, value in zip(labels, values, strict=False) if value]
    return " ".join(v if isinstance(v, str) else str(v).removesuffix(".0") for v in values)
