"""The files that a command has read, so that it writes over none of them.

Readers call `note_input`, and writers `refuse_input`. That covers what no command line names:
sidecars, further parts, and the files that a configuration points to.
"""

from collections.abc import Generator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..core.errors import ConfigError

_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def protecting_inputs() -> Generator[None]:
    """Within this block, no file that has been read can be replaced. Blocks may be nested."""
    outer = _inputs.get()
    token = _inputs.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.add(path.absolute())


def refuse_input(path: Path) -> None:
    """Raise if `path` is one of the inputs, under any name."""
    for read in _inputs.get() or () if path.exists() else ():
        if read.exists() and path.samefile(read):
            raise ConfigError(
                f"{path} is an input of this command: the recording itself, a sidecar or a "
                "setting. Keep it, and choose another name for the output."
            )
