"""The Ising model on lattices and graphs, with its exact solutions beside it."""

from jaxmc.graphs.lattices import Graph, Lattice
from jaxmc.ising import exact
from jaxmc.ising.reweighting import binder_crossing, reweight
from jaxmc.ising.simulation import Run, simulate

__all__ = ["Graph", "Lattice", "Run", "binder_crossing", "exact", "reweight", "simulate"]
