"""Estimates, streaming moments and diagnostics."""

from jaxmc._core.tables import to_pandas
from jaxmc.stats.autocorrelation import autocorrelation_time, ess, rhat
from jaxmc.stats.averages import batch_means, running_mean
from jaxmc.stats.descriptive import correlation, covariance, cumulant, skewness
from jaxmc.stats.estimate import DoubtfulResultWarning, Estimate
from jaxmc.stats.flags import Flag
from jaxmc.stats.moments import Moments
from jaxmc.stats.propagation import propagate
from jaxmc.stats.resampling import jackknife

__all__ = [
    "DoubtfulResultWarning",
    "Estimate",
    "Flag",
    "Moments",
    "autocorrelation_time",
    "batch_means",
    "correlation",
    "covariance",
    "cumulant",
    "ess",
    "jackknife",
    "propagate",
    "rhat",
    "running_mean",
    "skewness",
    "to_pandas",
]
