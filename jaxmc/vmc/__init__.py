"""Variational and diffusion Monte Carlo for any number of particles."""

from jaxmc.vmc.box import nearest_image
from jaxmc.vmc.dmc.diffusion import dmc
from jaxmc.vmc.dmc.result import Diffusion
from jaxmc.vmc.expectation import energy, local_energy
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.molecules.slater_jastrow import SlaterJastrow
from jaxmc.vmc.optimize.descent import Trace
from jaxmc.vmc.optimize.natural import natural_gradient
from jaxmc.vmc.optimize.optimum import Optimum, optimize
from jaxmc.vmc.optimize.reconfiguration import stochastic_reconfiguration
from jaxmc.vmc.optimize.stepping import optimize_step
from jaxmc.vmc.result import Run
from jaxmc.vmc.reweighting import reweight
from jaxmc.vmc.running import run, scan
from jaxmc.vmc.settings import WalkOptions
from jaxmc.vmc.systems import System, molecule, system

__all__ = [
    "Diffusion",
    "Hamiltonian",
    "Optimum",
    "Run",
    "SlaterJastrow",
    "System",
    "Trace",
    "WalkOptions",
    "dmc",
    "energy",
    "local_energy",
    "molecule",
    "natural_gradient",
    "nearest_image",
    "optimize",
    "optimize_step",
    "reweight",
    "run",
    "scan",
    "stochastic_reconfiguration",
    "system",
]
