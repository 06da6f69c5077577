"""Sources of random bits."""

from jaxmc.rng.stream import key

__all__ = ["key"]
