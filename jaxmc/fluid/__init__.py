"""A classical fluid of particles with a pair potential, in a periodic box."""

from jaxmc.fluid.potentials import hard_spheres, lennard_jones
from jaxmc.fluid.result import Result
from jaxmc.fluid.simulation import simulate

__all__ = ["Result", "hard_spheres", "lennard_jones", "simulate"]
