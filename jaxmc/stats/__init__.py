"""Estimates, streaming moments and diagnostics."""

from jaxmc.stats.autocorrelation import autocorrelation_time, ess, rhat
from jaxmc.stats.estimate import DoubtfulResultWarning, Estimate
from jaxmc.stats.flags import Flag
from jaxmc.stats.moments import Moments
from jaxmc.stats.resampling import jackknife

__all__ = ["DoubtfulResultWarning", "Estimate", "Flag", "Moments", "autocorrelation_time", "ess", "jackknife", "rhat"]
