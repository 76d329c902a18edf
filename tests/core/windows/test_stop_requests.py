import subprocess
import sys

import pytest

from opmd.cli.child import ChildProcess
from support.commands import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="these are Windows' requests")

# The pause stands for the flush, which Windows must not cut short.
CHILD = """
import os, time
from opmd.core.signals import stop_on_signals
with stop_on_signals() as stop:
    print(os.getpid(), flush=True)
    while not stop.wait(0.05):
        pass
time.sleep(0.3)
print("flushed")
"""
PARENT = """
import os, sys
from opmd.cli.child import ChildProcess
child = ChildProcess([sys.executable, "-c", sys.argv[1]], stdout=sys.stdout)
input()
os._exit(1)
"""


@pytest.fixture
def start():
    def started(*arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes.append(ChildProcess([sys.executable, "-c", *arguments], **pipes))
        return processes[-1], int(processes[-1].stdout.readline())

    processes = []
    yield started
    for process in processes:
        process.kill()


def test_terminate_lets_a_child_finish(start):
    child, _ = start(CHILD)
    child.terminate()
    assert child.communicate(timeout=60)[0].strip() == b"flushed" and child.returncode == 0


def test_the_child_of_a_parent_that_dies_finishes(start):
    parent, _ = start(PARENT, CHILD)
    assert parent.communicate(b"\n", timeout=60)[0].strip() == b"flushed"


@pytest.mark.parametrize("message", ["WM_CLOSE", "WM_ENDSESSION"])
def test_taskkill_and_the_end_of_the_session_let_it_finish(start, message):
    import win32con
    import win32gui
    from win32process import GetWindowThreadProcessId

    def windows():
        every = []
        win32gui.EnumWindows(lambda window, _: every.append(window) or True, None)
        ours = (window for window in every if win32gui.GetClassName(window) == "opmd")
        return [window for window in ours if GetWindowThreadProcessId(window)[1] == pid]

    child, pid = start(CHILD)
    win32gui.PostMessage(wait_for(windows)[0], getattr(win32con, message), 1, 0)
    assert child.communicate(timeout=60)[0].strip() == b"flushed" and child.returncode == 0


def test_a_closed_console_is_not_answered_before_it_has_finished(start):
    # Windows calls the handlers through this function, in a new thread, and then ends the process.
    close = (
        "import ctypes, threading\n"
        "routine = ctypes.WinDLL('kernelbase').CtrlRoutine\n"
        "threading.Thread(target=routine, args=(2,), daemon=True).start()\n"
    ).replace("\n", "\n    ")
    child, _ = start(CHILD.replace("while not", close + "while not"))
    assert child.communicate(timeout=60)[0].strip() == b"flushed" and child.returncode == 0


def test_another_users_log_off_does_not_stop_a_service(start):
    log_off = (
        "import ctypes\n"
        "ctypes.WinDLL('kernelbase').CtrlRoutine(5)\n"
        "print('stopped' if stop.wait(0.5) else 'running', flush=True)\n"
    ).replace("\n", "\n    ")
    child, _ = start(CHILD.replace("while not", log_off + "while not"))
    assert child.stdout.readline().strip() == b"running"
