"""The Neuro-1 driver: frames of samples, and the masks that the sensors' status calls for."""

import logging
import time
from collections.abc import Iterator
from typing import Any

from ...core.block import Block
from ...core.errors import ConfigError
from ...core.events import Event
from ..base import SourceInfo
from ..network.driver import NetworkDriver
from ..network.peer import POLL_S, Chunk, Peer, PeerLost, check_size
from ..network.tcp import TcpConnection
from .channels import ChannelMap
from .control import Neuro1Control
from .frames import Frame, FrameParser, sample_bytes
from .settings import SAMPLE_PORT, Neuro1Settings

log = logging.getLogger(__name__)


class Neuro1Peer(Peer):
    """The client of the sample port. The first frame of a connection describes it."""

    def __init__(self, settings: Neuro1Settings) -> None:
        self.title = settings.title()
        self._settings = settings
        self._connection: TcpConnection | None = None
        self._number: int | None = None

    def connect(self) -> SourceInfo:
        self._connection = self._settings.connect(SAMPLE_PORT)
        self._parser, self._warned = FrameParser(sample_bytes), False
        self._frames = self._first_frames(self._connection)
        self._shape = slots, rate = self._frames[0].rows, self._frames[0].cols
        check_size(self.title, 4 * slots, rate)
        if self._number is None and self._settings.rate not in (None, rate):
            raise ConfigError(
                f"{self.title} runs at {rate} Hz, and neuro1.rate is {self._settings.rate:g}. "
                "Change the rate in QuSpin's program, or the setting."
            )
        self._channels = ChannelMap(self._settings, slots)
        return self._channels.source(float(rate))

    def receive(self) -> Iterator[Chunk]:
        assert self._connection is not None
        frames = self._frames or self._parser.process(self._connection.receive(POLL_S))
        self._frames = []
        if self._parser.fault and not self._warned:
            self._warned = True
            log.warning("%s sent %s. That is skipped.", self.title, self._parser.fault)
        for at, frame in enumerate(frames, 1):
            if (frame.rows, frame.cols) != self._shape:
                raise PeerLost(f"{self.title} has changed its rate or its size.", "restart")
            data = self._channels.data(frame)
            samples, missing = data.shape[1], self._missing_before(frame)
            yield Chunk(data, missing and missing * samples, (len(frames) - at) * samples)

    def disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        if not self._settings.frame_step:
            self._number = None

    def _first_frames(self, connection: TcpConnection) -> list[Frame]:
        deadline = time.monotonic() + self._settings.timeout_s
        while not (frames := self._parser.process(connection.receive(POLL_S))):
            if time.monotonic() > deadline:
                fault = self._parser.fault
                raise PeerLost(
                    f"{self.title} sends {fault or 'no samples'}. Check that it is acquiring, "
                    "and that this is its sample port.",
                    "protocol" if fault else "stall",
                )
        return frames

    def _missing_before(self, frame: Frame) -> int | None:
        """The frames lost since the last one, or None if the numbers do not tell."""
        last, self._number, step = self._number, frame.number, self._settings.frame_step
        if last is None:
            return None
        if not step:
            return 0
        # A number that falls wraps round to a jump of years, which the driver does not believe.
        frames, rest = divmod((frame.number - last) % 2**32, step)
        return frames - 1 if frames and not rest else None


class Neuro1Driver(NetworkDriver):
    """The driver of a Neuro-1. It needs only the sample port; with the others it does more."""

    def __init__(self, settings: Neuro1Settings) -> None:
        super().__init__(Neuro1Peer(settings), settings, block_s=0.0)
        self._sensors = Neuro1Control(settings)

    def open(self) -> SourceInfo:
        source = super().open()
        self._sensors.open()
        return source

    def read(self) -> Block:
        block = super().read()
        # The status has no time of its own, so a change counts from the block that follows it.
        if changes := self._sensors.take_changes():
            block.events += tuple(Event(block.first, *change) for change in changes)
        return block

    def control_sensors(self, request: dict[str, Any]) -> dict[str, Any]:
        return self._sensors.request(request)

    def close(self) -> None:
        self._sensors.close()
        super().close()
