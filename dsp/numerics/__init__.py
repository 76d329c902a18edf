"""Numerical tools that work on plain arrays, and know nothing of channels or stages."""
