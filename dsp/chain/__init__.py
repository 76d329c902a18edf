"""Stages in series: building a chain, calibrating it, and changing it at exact samples."""
