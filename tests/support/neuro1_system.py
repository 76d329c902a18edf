"""A stand-in for a Neuro-1's ports, written without the project's parser."""

import struct
import threading
import time
from contextlib import ExitStack, closing, suppress

import numpy as np

from support.daemon import free_address
from support.peers import Listener

# As a real system reported them.
_RUNNING = {"ACT": 1, "CNT": 1, "DIS": 0, "LLS": 1, "CBS": 1, "TLS": 1, "STS": 30635 + (5 << 24)}
_RUNNING |= {
    "BFX": -3.25,
    "BFY": 12.5,
    "BFZ": 0.75,
    "CBX": 2.3,
    "CBY": 1.1,
    "CBZ": 1.0,
    "CTE": 0.002,
}
COLD = {"LLS": 0, "CBS": 0, "TLS": 0, "STS": 1793}
ABSENT = dict.fromkeys(_RUNNING, 0)
# The bit while it runs, the bit once it is done, and what else it changes.
_EFFECTS = {
    "Sensor|Auto Start": (2, 3, {"LLS": 1, "TLS": 1}),
    "Sensor|Field Zero ON": (4, 5, {}),
    "Sensor|Ortho & Calibrate": (6, 7, {"CBS": 1}),
}


def frame(number, rows, cols, payload):
    header = struct.pack("<4I", number % 2**32, len(payload), rows, cols)
    return b"KCLB" + header + payload + b"DNEB" + struct.pack("<I", 0xC0FFEE) + b"KCLB"


def status_frame(number, sensors, width=320):
    """`sensors` holds the values of each. The first page has a decoy of the same form."""
    lines = ["Log: LLS0 CNT0"] * len(sensors)
    lines += ["\x02" + " ".join(f"{key}{x}" for key, x in values.items()) for values in sensors]
    payload = b"".join(line.encode().ljust(width, b"\0") for line in lines)
    return frame(number, len(sensors), 2 * width, payload)


class Neuro1System:
    """A system on loopback with its first `present` sensors plugged in.

    It sends a frame to each new client if `greets`, and otherwise when it is told to or paced.
    """

    def __init__(self, rate=375, present=4, status=True, signal=None):
        """`signal(first, samples)` gives all 256 rows, in pT."""
        self.rate, self.present, self.number, self.greets = rate, present, 1000, True
        self._signal = signal or self._noise
        self.sensors = [dict(_RUNNING if at < present else ABSENT) for at in range(64)]
        self.stuck = set()
        """The numbers of the sensors that never finish a step."""
        self.commands = []
        self._clients = []
        self._lock = threading.RLock()
        self._closing = threading.Event()
        while not self._listen(status):
            pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._listeners.close()

    @property
    def settings(self):
        return {"host": "127.0.0.1", "port": self.samples.port}

    @property
    def frame_samples(self):
        return {375: 16, 750: 32, 1500: 64}[self.rate]

    def values(self, number, frames=1):
        """(256, samples) as sent, from the frame with this number on."""
        size = self.frame_samples
        parts = [self._signal(size * n, size) for n in range(number, number + frames)]
        return np.hstack(parts).astype("<f4")

    def tesla(self, number, frames=1):
        """The same, as it should be published."""
        values = self.values(number, frames).astype(float)
        values[:192] *= 1e-12
        return values.astype(np.float32)

    def send(self, frames=1, alter=bytes):
        with self._lock:
            for _ in range(frames):
                whole = frame(self.number, 64, self.rate, self.values(self.number).tobytes())
                self.number += 1
                for client in self._clients:
                    with suppress(OSError):
                        client.sendall(alter(whole))

    def drop(self, frames):
        """Close the connection, and lose so many frames before the next."""
        with self._lock:
            self._clients.clear()
            self.samples.drop()
            self.number += frames

    def pace(self):
        """From now on, send each frame when it is due, whether or not anyone listens."""

        def run():
            due = time.monotonic()
            while not self._closing.wait(max(0, due - time.monotonic())):
                self.send()
                due += self.frame_samples / self.rate

        self.greets = False
        threading.Thread(target=run, daemon=True).start()

    def _noise(self, first, samples):
        values = np.random.default_rng(first).normal(size=(4, 64, samples))
        values[:3, self.present :] = 0
        values[3, :11] = 0
        values[3, 2] = np.arange(first, first + samples) % 160 // 8 == 1
        return values.reshape(256, samples)

    def _listen(self, status):
        port = int(free_address().rpartition(":")[2])
        others = {1: self._report, 3: self._obey} if status else {}
        with ExitStack() as stack, suppress(OSError):
            self.samples = stack.enter_context(closing(Listener(self._stream, port)))
            for offset in (1, 3):
                # A port that is not served is still kept, so that no other test's can be reached.
                serve = others.get(offset, lambda connection: None)
                stack.enter_context(closing(Listener(serve, port + offset)))
            self._listeners = stack.pop_all()
            return True

    def _stream(self, connection):
        with self._lock:
            self._clients.append(connection)
            if self.greets:
                self.send()
        connection.recv(1)

    def _report(self, connection):
        for number in range(2**32):
            with self._lock:
                report = status_frame(number, self.sensors)
            connection.sendall(report)
            if self._closing.wait(0.1):
                return

    def _obey(self, connection):
        stream = connection.makefile("rb")
        while length := stream.read(4):
            self.commands.append(command := stream.read(int.from_bytes(length, "big")).decode())
            if command not in _EFFECTS:
                continue
            running, done, more = _EFFECTS[command]
            active = {n: values for n, values in enumerate(self.sensors, 1) if values["ACT"]}
            with self._lock:
                for values in active.values():
                    values["STS"] = values["STS"] & ~(1 << done) | 1 << running
            time.sleep(0.3)
            with self._lock:
                for number in active.keys() - self.stuck:
                    values = active[number]
                    values |= {**more, "STS": values["STS"] & ~(1 << running) | 1 << done}
