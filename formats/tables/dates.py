"""Dates as Unix nanoseconds, before 1970 too. Throughout opmd, 0 stands for an unknown date."""

import re
from datetime import UTC, datetime, timedelta

UNIX_FROM_1904_S = 2082844800
"""LabVIEW, and so LVM, TDMS and cMEG, counts seconds from 1904."""

# Windows refuses a negative time stamp, so every date is counted from this.
_EPOCH = datetime.fromtimestamp(0, UTC)


def to_datetime(unix_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=unix_ns // 1000)


def to_unix_ns(moment: datetime) -> int:
    """A time with no zone is taken for UTC, so that it reads the same wherever it is shown."""
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return since // timedelta(microseconds=1) * 1000


def parse_date(text: str) -> int:
    """From ISO 8601, `2024/10/31 13:42:28,5` or `31.10.2024 13:42`. Anything else gives 0.

    `01/02/2024` is among the rest, since it can be read in two ways.
    """
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text.strip())
    text = re.sub(r" (\d:)", r" 0\1", text.replace("/", "-"))
    try:
        unix_ns = to_unix_ns(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return 0
    return unix_ns if abs(unix_ns) < 1 << 63 else 0
