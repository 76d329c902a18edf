import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from opmd.cli.service.keeper import DailyLog, RestartPolicy, keep_running
from support.commands import wait_for

# Exits with the next of its arguments at each start.
STATUSES = """
import pathlib, sys
starts = pathlib.Path(sys.argv[1])
starts.write_bytes(before := starts.read_bytes() + b".")
sys.stderr.buffer.write("5 fT/\\u221aHz\\n".encode())
sys.exit(int(sys.argv[1 + len(before)]))
"""
GENTLE = """
from opmd.core.signals import stop_on_signals
with stop_on_signals() as stop:
    print("ready".upper(), flush=True)
    while not stop.wait(0.05):
        pass
print("flushed".upper())
"""
# Feeds the watchdog for longer than its timeout, and then hangs. The second start ends at once.
HANGING = """
import pathlib, sys, time
from opmd.core.systemd import Notifier
if not (fed := pathlib.Path(sys.argv[1])).exists():
    (notifier := Notifier()).ready("Serving")
    for _ in range(30):
        time.sleep(0.1)
        notifier.alive()
    fed.touch()
    time.sleep(600)
"""


def logged(folder):
    return "".join(path.read_text(encoding="utf-8") for path in sorted(folder.glob("opmd_*.log")))


@pytest.mark.parametrize(
    ("statuses", "last_words"),
    [((1, 70, 0), "Ended with status 0"), ((1, 2), "Correct it"), ((1, 1, 1), "Failed 3 times")],
    ids=["failures", "a configuration error", "too many failures"],
)
def test_a_command_is_restarted_for_as_long_as_that_can_help(tmp_path, statuses, last_words):
    (starts := tmp_path / "starts").touch()
    command = [sys.executable, "-c", STATUSES, str(starts), *map(str, statuses)]
    log = DailyLog(tmp_path, "opmd")
    assert keep_running(command, RestartPolicy(0, 3), log, threading.Event()) == statuses[-1]
    assert len(starts.read_bytes()) == logged(tmp_path).count("fT/√Hz") == len(statuses)
    assert last_words in logged(tmp_path).splitlines()[-1]


def test_a_stop_lets_the_command_finish(tmp_path):
    stop, log = threading.Event(), DailyLog(tmp_path, "opmd")
    with ThreadPoolExecutor() as pool:
        kept = pool.submit(
            keep_running, [sys.executable, "-c", GENTLE], RestartPolicy(0), log, stop
        )
        try:
            wait_for(lambda: "READY" in logged(tmp_path))
        finally:
            stop.set()
    assert kept.result() == 0 and "FLUSHED" in logged(tmp_path)


def test_a_command_is_killed_and_restarted_once_it_stops_feeding_the_watchdog(tmp_path):
    command = [sys.executable, "-c", HANGING, str(tmp_path / "fed")]
    policy, log = RestartPolicy(0, 2, watchdog_s=2), DailyLog(tmp_path, "opmd")
    assert keep_running(command, policy, log, threading.Event()) == 0
    assert logged(tmp_path).count("It hangs") == 1


def test_a_new_day_removes_only_the_oldest_of_its_own_logs(tmp_path):
    old = [tmp_path / f"opmd_{year}-01-01.log" for year in range(1900, 1990)]
    others = [tmp_path / "opmd-record_1800-01-01.log", tmp_path / "opmd_notes.log"]
    for path in old + others:
        path.touch()
    DailyLog(tmp_path, "opmd").write("today")
    assert [path for path in old + others if not path.exists()] == old[:1]
