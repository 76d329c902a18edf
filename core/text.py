"""Other people's text, made safe to show."""


def printable(value: object) -> str:
    """Text on one line: a newline or an escape code must not rearrange a log or a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
