"""Work on recordings: cleaning, calibration, comparison of methods, forward models and reports.

>>> from opmd import offline
>>> cleaned = offline.clean(raw, empty_room=empty)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calls import calibrate, clean, compare
    from .forward import chain_forward

__all__ = ["calibrate", "chain_forward", "clean", "compare"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a command pays only for the modules that it needs.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = ".forward" if name == "chain_forward" else ".calls"
    return getattr(import_module(module, __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
