"""Any model of values on sites and energies on bonds: Potts, clock, XY, Heisenberg, φ⁴, or your own."""

from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice
from jaxmc.lattice.built_in import clock, heisenberg, phi4, potts, xy
from jaxmc.lattice.model import Model
from jaxmc.lattice.result import Run
from jaxmc.lattice.simulation import simulate
from jaxmc.lattice.sweep import energy, sweep
from jaxmc.thermal.reweighting import binder_crossing, reweight

__all__ = [
    "Graph",
    "Lattice",
    "Model",
    "Run",
    "binder_crossing",
    "clock",
    "energy",
    "heisenberg",
    "phi4",
    "potts",
    "reweight",
    "simulate",
    "sweep",
    "xy",
]
