"""Trigger lines as events at exact samples: what kind each line is, and its edges or codes."""

from .detector import TriggerDetector
from .lines import classify_lines
from .settings import TriggerSettings

__all__ = ["TriggerDetector", "TriggerSettings", "classify_lines"]
