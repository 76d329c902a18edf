"""The entry point of `opmd`: process set-up, and errors as messages and exit statuses."""

import io
import logging
import os
import sys
import warnings

from ..core.errors import OpmdError
from ..core.signals import exit_on_signals
from .shortcut import run_status


def main() -> None:
    # The matrices are thin: more BLAS threads only add jitter, and change the rounding.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Into a file or a pipe, Windows would write its ANSI code page, which has no √.
    utf8 = sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A channel's name need not fit the console's encoding.
            stream.reconfigure(encoding="utf-8" if utf8 else None, errors="backslashreplace")
    if not sys.warnoptions:
        # A library's warnings are for developers, who can set this variable. Children inherit it.
        os.environ["PYTHONWARNINGS"] = "ignore"
        warnings.simplefilter("ignore")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("opmd").setLevel(logging.INFO)
    exit_on_signals()
    try:
        if not run_status(sys.argv[1:]):
            from .application import application

            application(sys.argv[1:])(prog_name="opmd")
    except OpmdError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python flushes standard output again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        remedy = "Check the path, its permissions and the free space."
        print(f"Error: {where}{error.strerror or error}. {remedy}", file=sys.stderr)
        sys.exit(1)
