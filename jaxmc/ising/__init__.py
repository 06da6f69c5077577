"""The Ising model on lattices and graphs, with its exact solutions beside it."""

from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice
from jaxmc.ising import exact
from jaxmc.ising.annealing.anneal import anneal
from jaxmc.ising.annealing.result import Annealed
from jaxmc.ising.result import Run
from jaxmc.ising.simulation import simulate
from jaxmc.ising.sweep import energy, sweep
from jaxmc.thermal.reweighting import binder_crossing, reweight

__all__ = [
    "Annealed",
    "Graph",
    "Lattice",
    "Run",
    "anneal",
    "binder_crossing",
    "energy",
    "exact",
    "reweight",
    "simulate",
    "sweep",
]
