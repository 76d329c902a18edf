"""The service: it acquires, cleans and publishes live data, and answers its clients."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..offline.forward import chain_forward

__all__ = ["chain_forward"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a worker process or `opmd check` does not pay for it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ..offline.forward import chain_forward

    return chain_forward
