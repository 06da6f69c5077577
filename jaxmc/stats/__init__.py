"""Estimates, streaming moments and diagnostics."""

from jaxmc.stats.estimate import DoubtfulResultWarning, Estimate
from jaxmc.stats.flags import Flag
from jaxmc.stats.moments import Moments

__all__ = ["DoubtfulResultWarning", "Estimate", "Flag", "Moments"]
