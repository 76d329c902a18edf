"""The limits of what a file may hold. They lie well above any lab's, and bound the memory."""

from ..core.errors import OpmdError

# MEG is sampled at 20 kHz or less. A window of one second grows with the rate.
MAX_RATE_HZ = 100_000
MIN_RATE_HZ = 0.001
# The largest arrays have about 400 channels. Covariances grow with the square.
MAX_CHANNELS = 4096


def check_rate(rate: float, origin: object) -> None:
    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        raise OpmdError(
            f"{origin} gives a rate of {rate:g} Hz, beyond the limits of {MIN_RATE_HZ:g} to "
            f"{MAX_RATE_HZ:,} Hz. If that is wrong, pass --rate. If it is true, resample the file."
        )


def check_channels(count: int, origin: object) -> None:
    if count > MAX_CHANNELS:
        raise OpmdError(
            f"{origin} has {count:,} channels, beyond the limit of {MAX_CHANNELS:,}. "
            "Check that each channel is a column, or split the file."
        )
