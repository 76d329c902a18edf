"""Errors that a user can act on. Each message names the cause and the remedy."""

import logging
from collections.abc import Iterable

from .text import printable


class OpmdError(Exception):
    """The base of every error whose message names a cause and a remedy.

    The command line shows it as one message, without a traceback.

    Attributes
    ----------
    exit_status : int
        Of a command that it ends: 1 for a failure, 2 for wrong usage or configuration.
    """

    exit_status = 1


class ConfigError(OpmdError):
    """Wrong usage or configuration: trying again unchanged cannot help."""

    exit_status = 2


def as_opmd_error(error: BaseException) -> OpmdError:
    """The error itself if it was foreseen. Any other is logged whole, and put into words."""
    if isinstance(error, OpmdError):
        return error
    logging.getLogger(__name__).error("An internal error. Please report it.", exc_info=error)
    return OpmdError(f"An internal error: {error!r:.200}. Please report it, with the log.")


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, or else lists them."""
    from difflib import get_close_matches

    by_folded = {name.casefold(): name for name in known}
    if close := get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {listing(by_folded.values(), limit=16)}."


def listing(names: Iterable[str], limit: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    names = list(names)
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(printable, names[:limit])) + rest
