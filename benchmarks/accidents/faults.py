"""The accidents and commands of the soak. Each leaves a daemon that answers, and a recorder."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from random import Random

import psutil

from opmd.clients import Refused
from opmd.core.wire import Message
from support.commands import wait_for

from .lab import PATIENCE_S, SERVICE, Lab

Fault = Callable[[Lab, Random], None]


def kill_recorder(lab: Lab, _: Random) -> None:
    lab.recorder.kill()
    lab.recorder.wait()
    lab.start_recorder()


def stop_recorder(lab: Lab, chance: Random) -> None:
    """By a signal or by an operator's request. It must keep every sample up to that moment."""
    raw, asked = lab.await_recorder(), chance.random() < 0.5
    if asked:
        wait_for(lambda: SERVICE in (r["name"] for r in lab.observe()["recorders"]), PATIENCE_S)
        lab.control.request("stop_recording", name=SERVICE)
    else:
        lab.recorder.terminate()
    lab.expect_exit(lab.recorder, 0, "A recorder that was stopped")
    if "ended early" in raw.with_name(raw.name.replace("raw_meg.bin", "events.tsv")).read_text():
        lab.breaches.append(f"A stop lost the end of a stream beside {raw.name}.")
    lab.start_recorder()


def suspend_recorder(lab: Lab, chance: Random) -> None:
    _suspend(lab.recorder, chance.uniform(0.5, 6))


def second_recorder(lab: Lab, chance: Random) -> None:
    lab.await_recorder()
    lab.visitors.append(lab.record("--seconds", f"{chance.uniform(0.5, 3):.2f}", "--no-resume"))


def fill_disk(lab: Lab, _: Random) -> None:
    """Writes fail part of the way through a sample, by a limit on the size of files."""
    size = lab.await_recorder().stat().st_size + 10_001
    lab.recorder.rlimit(psutil.RLIMIT_FSIZE, (size, size))
    lab.expect_exit(lab.recorder, 1, "A recorder with a full disk")
    lab.start_recorder()


def damage_file(lab: Lab, chance: Random) -> None:
    """A file of the live run is deleted, moved or cut short. The status must tell of it."""
    raw, end = lab.await_recorder(), chance.choice(["raw_meg.bin", "clean_meg.bin", "events.tsv"])
    path, how, share = raw.with_name(raw.name.replace("raw_meg.bin", end)), *_two(chance)
    if how < 1 / 3:
        path.unlink()
    elif how < 2 / 3:
        path.rename(lab.folder / path.name)
    else:
        os.truncate(path, int(share * path.stat().st_size))

    def told() -> bool:
        return any(path.name in text and "goes on" in text for text in lab.observe()["warnings"])

    wait_for(told, PATIENCE_S)


def drop_connections(lab: Lab, chance: Random) -> None:
    lab.line.cut()
    time.sleep(chance.uniform(0, 4))
    lab.line.up = True


def kill_daemon(lab: Lab, chance: Random) -> None:
    """The next one must have its calibration and its marks."""
    _attend(lab, chance)
    before = lab.observe()
    lab.kill_daemon()
    after = lab.start_daemon()
    calibrating = (before["calibrating"] or {}).get("state") in ("collecting", "learning")
    if _marked(before) != _marked(after) or (_made(before) != _made(after) and not calibrating):
        lab.breaches.append(f"The daemon {after['run']} has lost the state of the one before.")


def stop_daemon(lab: Lab, chance: Random) -> None:
    """The next one must start afresh."""
    _attend(lab, chance)
    lab.stop_daemon()
    after, configured = lab.start_daemon(), lab.lives[0].calibration
    if _marked(after) or _made(after) != (configured and configured.created_ns):
        lab.breaches.append(f"The daemon {after['run']} did not start afresh.")


def suspend_daemon(lab: Lab, chance: Random) -> None:
    _suspend(lab.daemon, chance.uniform(0.5, 6))


def kill_worker(lab: Lab, chance: Random) -> None:
    with suppress(psutil.NoSuchProcess):
        _worker(lab, chance).kill()


def suspend_worker(lab: Lab, chance: Random) -> None:
    _suspend(_worker(lab, chance), chance.uniform(0.5, 6))


def hang_worker(lab: Lab, chance: Random) -> None:
    """It is suspended for good. The daemon must replace it."""
    worker = _worker(lab, chance)
    with suppress(psutil.NoSuchProcess):
        worker.suspend()
        wait_for(lambda: not worker.is_running() or worker.status() == "zombie", PATIENCE_S)


def add_marker(lab: Lab, chance: Random) -> None:
    text = f"note\t{chance.randrange(10**6)}"
    lab.lives[-1].markers.append((lab.control.request("mark", text=text)["sample"], text))


def mark_channel(lab: Lab, chance: Random) -> None:
    channel = lab.control.request("describe")["streams"]["raw"]["channels"][chance.randrange(2)]
    bad = channel["name"] not in _marked(lab.observe())
    sample = lab.control.request("set_bad", channel=channel["name"], bad=bad)["sample"]
    wait_for(lambda: lab.observe()["sample"] > sample, PATIENCE_S)


def calibrate(lab: Lab, chance: Random) -> None:
    """It is left to run among the next faults, or cancelled."""
    seconds, cancelled = chance.uniform(1, 12), chance.random() < 0.3
    with suppress(Refused):
        lab.control.request("calibrate", seconds=seconds)
        if cancelled:
            time.sleep(min(seconds, 3))
            lab.control.request("cancel_calibration")


def undo_calibration(lab: Lab, _: Random) -> None:
    with suppress(Refused):
        sample = lab.control.request("undo_calibration")["sample"]
        wait_for(lambda: lab.observe()["sample"] > sample, PATIENCE_S)


ACCIDENTS: list[Fault] = [
    kill_recorder,
    stop_recorder,
    suspend_recorder,
    second_recorder,
    fill_disk,
    damage_file,
    drop_connections,
    kill_daemon,
    stop_daemon,
    suspend_daemon,
    kill_worker,
    suspend_worker,
    hang_worker,
]
COMMANDS: list[Fault] = [add_marker, mark_channel, calibrate, undo_calibration]


def _two(chance: Random) -> tuple[float, float]:
    return chance.random(), chance.random()


def _suspend(process: psutil.Process, seconds: float) -> None:
    with suppress(psutil.NoSuchProcess):
        process.suspend()
        time.sleep(seconds)
        process.resume()


def _worker(lab: Lab, chance: Random) -> psutil.Process:
    workers = wait_for(lab.workers, PATIENCE_S)
    return workers[int(chance.random() * len(workers))]


def _attend(lab: Lab, chance: Random) -> None:
    """Mostly, let the daemon end under a recorder. Otherwise that may still be starting."""
    if chance.random() < 0.8:
        lab.await_recorder()
        lab.lives[-1].attended = True


def _marked(status: Message) -> set[str]:
    return {entry["channel"] for entry in status["health"] if "operator" in entry["reasons"]}


def _made(status: Message) -> int | None:
    return (status["calibration"] or {}).get("created_ns")
