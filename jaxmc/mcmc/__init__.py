"""Markov-chain kernels, and the function that runs them."""

from jaxmc.mcmc.hastings import metropolis_hastings
from jaxmc.mcmc.kernel import Info, Kernel, State
from jaxmc.mcmc.langevin import mala
from jaxmc.mcmc.metropolis import random_walk
from jaxmc.mcmc.running import Run, run

__all__ = ["Info", "Kernel", "Run", "State", "mala", "metropolis_hastings", "random_walk", "run"]
