"""Checks the arguments that only Ising models take: spins, and disorder."""

from typing import Any

import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc.graphs.systems import System, read_system
from jaxmc.ising.updates.updater import CLAMPING_UPDATES, DISORDERS, UPDATES, Updater
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.inputs import read_correlated

SIGNS = checks.Domain(lambda spins: abs(spins) == 1, "spins of +1 and -1")


def points_down(spins: Any) -> Any:
    return spins < 0


def read_spins(spins: Any, lattice: Any) -> tuple[Any, System]:
    """One configuration, and what it sits on."""
    spins = checks.as_array(spins)
    if not (jnp.issubdtype(spins.dtype, jnp.signedinteger) or jnp.issubdtype(spins.dtype, jnp.floating)):
        raise TypeError(f"spins has type {spins.dtype}; use +1 and -1 of a signed integer or float type, such as int8")
    if lattice is None and min(spins.shape, default=0) < 2:
        raise ValueError(f"spins has shape {spins.shape}; make every side at least 2, and use jax.vmap for many")
    system = read_system(spins.shape if lattice is None else lattice)
    if spins.shape != system.spin_shape:
        raise ValueError(f"spins has shape {spins.shape}; give the lattice's {system.spin_shape}, or use jax.vmap")
    checks.require("spins", spins, *SIGNS)
    return spins, system


def check_disorder(disorder: str | None, n_chains: int) -> None:
    if disorder is None:
        return
    checks.choice("disorder", disorder, DISORDERS)
    if n_chains < ENOUGH_CHAINS:
        raise ValueError(f"n_chains is {n_chains}, and a glass's errors come from them; use {ENOUGH_CHAINS} or more")


def check_update(update: str, clamped: Any) -> None:
    checks.choice("update", update, UPDATES)
    if clamped is not None and update not in CLAMPING_UPDATES:
        raise ValueError(f"update is {update!r}, which cannot hold clamped sites; use {', '.join(CLAMPING_UPDATES)}")


def read_blueprint(
    system: System, updater: Updater, disorder: str | None, tempering: bool, correlations: bool
) -> Blueprint:
    bipartite = updater.geometry.sublattice is not None
    return Blueprint(system.spin_shape, bipartite, disorder, bool(tempering), read_correlated(system, correlations))
