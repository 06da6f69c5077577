"""Results to Matplotlib axes. Each function draws on the axes it is given, or on new ones, and returns them."""

from jaxmc.plot.estimates import estimates

__all__ = ["estimates"]
