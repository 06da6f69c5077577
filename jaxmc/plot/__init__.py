"""Results to Matplotlib axes. Each function draws on the axes it is given, or on new ones, and returns them."""

from jaxmc.plot.estimates import estimates
from jaxmc.plot.ising import ising_scan, spins

__all__ = ["estimates", "ising_scan", "spins"]
