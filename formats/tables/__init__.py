"""Delimited text, and the units, positions, times and events that it holds."""
