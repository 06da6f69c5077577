"""A course in Monte Carlo methods: one short file a lab. Listing and reading them imports no JAX."""

from jaxmc.labs._catalogue import run, source, titles
from jaxmc.labs._sheet import Sheet, average

__all__ = ["Sheet", "average", "run", "source", "titles"]
