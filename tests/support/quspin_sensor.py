"""An emulated QuSpin sensor on a pseudo-terminal. Its timing and wording are assumptions."""

import os
import random
import select
import threading
import time
from contextlib import suppress

import pytest

tty = pytest.importorskip("tty", reason="pseudo-terminals need a POSIX system")

GAINS = {b"a": 0.33, b"`": 1, b"b": 3, b"\x1e": 0.1}
REPORT_S = 0.03


class EmulatedSensor:
    """`quirks`: never-locks, never-settles, noisy, only-noise, silent, streaming, terse, weak, and
    triaxial, which words its calibration as that firmware does."""

    def __init__(self, *quirks, locked=False):
        self.quirks = set(quirks)
        self.locked = self.laser_on = locked
        self.zeroing = False
        self.received = b""
        self.gains = [(0.0, 1)]
        """(time, gain) for each change."""
        self._offset_pt = 8000.0
        self._locks_in = None
        self._random = random.Random(0)
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.port = os.ttyname(self._slave)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.unplug()

    def unplug(self):
        if not self._stop.is_set():
            self._stop.set()
            self._thread.join()
            os.close(self._master)
            os.close(self._slave)

    def say(self, *lines):
        data = b""
        for line in lines:
            if self.quirks & {"noisy", "only-noise"}:
                data += b"\xff" + self._random.randbytes(self._random.randrange(40)) + b"\xfe\r\n"
            if not self.quirks & {"silent", "only-noise"}:
                data += line[:2].encode() + b"\0" + line[2:].encode() + b"\r\n"
        with suppress(BlockingIOError):
            os.write(self._master, data)

    def _run(self):
        while not self._stop.is_set():
            if select.select([self._master], [], [], REPORT_S)[0]:
                self._obey(os.read(self._master, 1))
            self._report()

    def _obey(self, byte):
        self.received += byte
        replies = []
        if byte == b">":
            self.laser_on, self._locks_in = True, 5
        elif byte in b"DE":
            self.zeroing = byte == b"D"
        elif byte == b"8":
            self.quirks.discard("streaming")
        elif byte == b"9" and "triaxial" in self.quirks:
            cross = "(XY)0.02,(XZ)3.10,(YX)-0.40,(YZ)17.00,(ZX)0.01,(ZY)1.90"
            replies = [f"#Calib X:1.21,Y:1.12,Z:1.04, {cross}"]
        elif byte == b"9":
            replies = ["#Calib Z: 1.04", f"#Calib Y: {2.6 if 'weak' in self.quirks else 1.12}"]
        elif byte in GAINS:
            self.gains.append((time.perf_counter(), GAINS[byte]))
            replies = [f"#Output Gain {GAINS[byte]}"]
        if "terse" not in self.quirks:
            self.say(*replies)

    def _report(self):
        if "streaming" in self.quirks:
            self.say("!8400953")
            return
        if self._locks_in and "never-locks" not in self.quirks:
            self._locks_in -= 1
            self.locked = not self._locks_in
        if self.zeroing:
            self._offset_pt *= -1 if "never-settles" in self.quirks else 0.3
            self._offset_pt += 500 * ("never-settles" in self.quirks) * self._random.random()
        states = self.laser_on, self.laser_on, self.locked, self.zeroing, True
        fields = 814.5 + self._offset_pt, -40_000, 120
        self.say(
            *(f"|{number}{state:d}" for number, state in enumerate(states, start=1)),
            "~048393851",
            "~0531000",
            *(f"~0{number}{32768 + pt:.2f}" for number, pt in enumerate(fields, start=7)),
        )
