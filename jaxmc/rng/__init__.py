"""Sources of random bits."""

from jaxmc.rng.halton import halton
from jaxmc.rng.sobol import sobol
from jaxmc.rng.stream import key

__all__ = ["halton", "key", "sobol"]
