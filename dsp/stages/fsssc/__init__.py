"""Frequency-specific signal space classification (Xiang et al., 2022)."""
