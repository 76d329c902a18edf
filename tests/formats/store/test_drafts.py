import signal
import subprocess
import sys

import pytest

from opmd.formats.store.output import staged

WRITER = """
import sys
from pathlib import Path
from opmd.core.signals import exit_on_signals
from opmd.formats.store.output import staged

exit_on_signals()
with staged(Path(sys.argv[1])) as draft:
    draft.write_text("half")
    print("writing", flush=True)
    sys.stdin.read()
"""


def writer(path):
    command = [sys.executable, "-c", WRITER, path]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline().strip() == b"writing"
    return process


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="These signals are POSIX's")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1", "SIGXCPU"])
def test_a_signal_leaves_nothing_even_if_it_comes_twice(tmp_path, name):
    with writer(tmp_path / "a.txt") as process:
        for _ in range(2):
            process.send_signal(getattr(signal, name))
        process.wait(60)
    assert names(tmp_path) == []


def test_the_next_writer_removes_what_a_kill_left_and_spares_a_living_draft(tmp_path):
    with writer(tmp_path / "living.txt") as living:
        with writer(tmp_path / "killed.txt") as killed:
            killed.kill()
        assert len(list(tmp_path.glob(".*/*.txt"))) == 2
        with staged(tmp_path / "next.txt") as draft:
            draft.write_text("whole")
        assert [path.name for path in tmp_path.glob(".*/*.txt")] == ["living.txt"]
    assert living.returncode == 0
    assert names(tmp_path) == ["living.txt", "next.txt"]


def test_ctrl_c_cannot_part_a_file_from_its_sidecars(tmp_path, monkeypatch):
    def interrupted(source, target):
        source.replace(target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("opmd.formats.store.output.replace", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / "a.bin") as draft:
        draft.touch()
        draft.with_suffix(".json").touch()
    signal.signal(signal.SIGINT, handler)
    assert names(tmp_path) == ["a.bin", "a.json"]
