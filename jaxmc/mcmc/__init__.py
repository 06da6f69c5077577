"""Markov-chain kernels, and the function that runs them."""

from jaxmc.mcmc.adapter import from_blackjax
from jaxmc.mcmc.hastings import metropolis_hastings
from jaxmc.mcmc.kernel import Info, Kernel, State
from jaxmc.mcmc.langevin import mala
from jaxmc.mcmc.metropolis import random_walk
from jaxmc.mcmc.noise import from_noise
from jaxmc.mcmc.result import Run
from jaxmc.mcmc.running import run, scan
from jaxmc.mcmc.tempering import TemperedRun, temper

__all__ = [
    "Info",
    "Kernel",
    "Run",
    "State",
    "TemperedRun",
    "from_blackjax",
    "from_noise",
    "mala",
    "metropolis_hastings",
    "random_walk",
    "run",
    "scan",
    "temper",
]
