"""The report: one HTML page that says how good a recording is."""

from .page import write_report

__all__ = ["write_report"]
