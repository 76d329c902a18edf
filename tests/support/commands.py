"""Running the installed command, and waiting for conditions."""

import subprocess
import sys
import time
from pathlib import Path

OPMD = str(Path(sys.executable).with_name("opmd"))


def opmd(*arguments, status=0, **options):
    """Run `opmd`, and check its exit status and that it shows no traceback."""
    command = [OPMD, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def wait_for(condition, timeout=60.0):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value
