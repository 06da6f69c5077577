"""Results to Matplotlib axes. Each function draws on the axes it is given, or on new ones, and returns them."""

from jaxmc.plot.estimates import estimates
from jaxmc.plot.ising import ising_scan
from jaxmc.plot.lattice import configuration, spins
from jaxmc.plot.rng import triples
from jaxmc.plot.schedules import annealing
from jaxmc.plot.vmc import optimization, time_step_extrapolation, variational_energy

__all__ = [
    "annealing",
    "configuration",
    "estimates",
    "ising_scan",
    "optimization",
    "spins",
    "time_step_extrapolation",
    "triples",
    "variational_energy",
]
