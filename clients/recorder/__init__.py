"""The recorder: a daemon's streams written as they come, to files that a crash leaves readable."""

from .plan import RecordingPlan
from .record import record
from .run_writer import Recorded

__all__ = ["Recorded", "RecordingPlan", "record"]
