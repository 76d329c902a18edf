"""Files that another program has open. Only Windows lets that get in a writer's way."""

import json
import sys
import threading
from contextlib import ExitStack, closing, suppress

import pytest

from opmd.cli.child import ChildProcess, command_line
from opmd.formats.store.output import staged, write_json
from opmd.formats.store.sharing import FileInUseError
from support.commands import opmd, wait_for
from support.daemon import daemon

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="share modes are Windows' own")


def as_a_spreadsheet(path):
    """Open a file and deny writers, or else only read it, as Excel does with one in use."""
    import win32file

    for share in (
        win32file.FILE_SHARE_READ,
        win32file.FILE_SHARE_READ | win32file.FILE_SHARE_WRITE,
    ):
        with suppress(win32file.error):
            how = win32file.GENERIC_READ, share, None, win32file.OPEN_EXISTING, 0, None
            return closing(win32file.CreateFile(str(path), *how))
    raise AssertionError(f"{path} cannot even be read")


def test_a_replacement_waits_for_a_reader_that_lets_go(tmp_path):
    (path := tmp_path / "out.fif").write_bytes(b"old")
    with staged(path, overwrite=True) as draft:
        draft.write_bytes(b"new")
        threading.Timer(0.3, path.open("rb").close).start()
    assert path.read_bytes() == b"new"


def test_a_sidecar_is_rewritten_under_a_reader_but_not_under_a_spreadsheet(tmp_path):
    write_json(path := tmp_path / "run_meg.json", {"long": "x" * 100})
    with path.open("rb"):
        write_json(path, {"Samples": 1})
    with as_a_spreadsheet(path), pytest.raises(FileInUseError, match="open in another program"):
        write_json(path, {"Samples": 2})
    assert json.loads(path.read_bytes()) == {"Samples": 1}
    assert list(tmp_path.iterdir()) == [path]


def test_looking_at_a_runs_files_does_not_end_the_recording(tmp_path):
    with daemon("--simulate", "paper", "--stages", "filter") as running, ExitStack() as stack:
        arguments = "-o", tmp_path, "--address", running.address
        recorder = stack.enter_context(closing(ChildProcess(command_line("record", *arguments))))
        wait_for((tmp_path / "run-01_clean_meg.bin").exists)
        for name in ("events.tsv", "raw_channels.tsv", "raw_meg.bin"):
            stack.enter_context(as_a_spreadsheet(tmp_path / f"run-01_{name}"))
        stack.enter_context((tmp_path / "run-01_raw_meg.json").open("rb"))
        opmd("mark", "seen", "--address", running.address)
        wait_for(lambda: b"seen" in (tmp_path / "run-01_events.tsv").read_bytes())
        recorder.terminate()
        assert recorder.wait(60) == 0
    for stream in ("raw", "clean"):
        assert json.loads((tmp_path / f"run-01_{stream}_meg.json").read_bytes())["SHA256"]
