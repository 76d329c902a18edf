"""Writes a daemon's streams to disk as they come, in files that a crash leaves readable."""

from .plan import RecordingPlan
from .record import record
from .run_writer import Recorded

__all__ = ["Recorded", "RecordingPlan", "record"]
