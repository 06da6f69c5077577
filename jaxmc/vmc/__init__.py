"""Variational and diffusion Monte Carlo for any number of particles."""

from jaxmc.vmc.dmc.diffusion import Diffusion, dmc
from jaxmc.vmc.expectation import energy
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.model import local_energy
from jaxmc.vmc.optimize.descent import Trace
from jaxmc.vmc.optimize.reconfiguration import stochastic_reconfiguration
from jaxmc.vmc.optimize.search import Optimum, optimize
from jaxmc.vmc.reweighting import reweight
from jaxmc.vmc.running import run, scan
from jaxmc.vmc.systems import System, system
from jaxmc.vmc.walk import Run, WalkOptions

__all__ = [
    "Diffusion",
    "Hamiltonian",
    "Optimum",
    "Run",
    "System",
    "Trace",
    "WalkOptions",
    "dmc",
    "energy",
    "local_energy",
    "optimize",
    "reweight",
    "run",
    "scan",
    "stochastic_reconfiguration",
    "system",
]
