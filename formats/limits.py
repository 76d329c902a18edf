"""The limits of what a file may hold. They lie well above any lab's, and bound the memory."""

from ..core.errors import OpmdError

# MEG is sampled at 20 kHz or less. A window of one second grows with the rate.
MAX_RATE_HZ = 100_000
MIN_RATE_HZ = 0.001
# The largest arrays have about 400 channels. Covariances grow with the square.
MAX_CHANNELS = 4096
# Channels × samples, gaps included: a week of 400 channels at 4 kHz.
MAX_VALUES = 10**12
# A pause between two segments is filled with zeros only up to this length.
MAX_PAUSE_S = 3600
# Of a calibration, a model or one tag of a FIF file, each of which is held in memory whole.
MAX_UNPACKED_BYTES = 1 << 30
# opmd does not compress an archive. If another program has, measured numbers shrink by far less.
MAX_COMPRESSION = 20
# FIF counts its bytes in 32 bits.
MAX_FIF_PART_BYTES = 1 << 32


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


def check_length(samples: int, channels: int, origin: object) -> None:
    if samples * channels > MAX_VALUES:
        raise OpmdError(
            f"{origin} claims {samples:,} samples of {channels} channels, beyond the limit of "
            f"{MAX_VALUES:.0e} values. If it is not damaged, split the file."
        )


def check_unpacked(unpacked: int, packed: int, origin: object) -> None:
    """Both sizes are in bytes. Up to 64 MiB, any compression is allowed."""
    allowed = min(MAX_UNPACKED_BYTES, max(1 << 26, MAX_COMPRESSION * packed))
    if unpacked > allowed:
        raise OpmdError(
            f"{origin} unpacks to {unpacked >> 20:,} MiB, beyond the limit of "
            f"{allowed >> 20:,} MiB for an archive of its size. Restore it from a copy."
        )
