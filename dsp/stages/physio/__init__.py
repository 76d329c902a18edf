"""Heartbeats and blinks, learnt from the subject's own data (Clarke et al. 2022)."""

from .settings import PhysioSettings
from .stage import Physio

__all__ = ["Physio", "PhysioSettings"]
