"""Ensembles of random paths: reaction networks, stochastic differential equations, walks and portfolios."""

from jaxmc.processes.ensemble import Paths
from jaxmc.processes.equations import sde
from jaxmc.processes.investments import portfolio
from jaxmc.processes.kinetics import gillespie
from jaxmc.processes.particles import langevin
from jaxmc.processes.prices import black_scholes, geometric_brownian
from jaxmc.processes.returns import Returns, first_return
from jaxmc.processes.walks import diffusion_constant, random_walk

__all__ = [
    "Paths",
    "Returns",
    "black_scholes",
    "diffusion_constant",
    "first_return",
    "geometric_brownian",
    "gillespie",
    "langevin",
    "portfolio",
    "random_walk",
    "sde",
]
