"""Monte Carlo in JAX: fast samplers with true error bars.

Docstring examples assume ``import jax``, ``import jax.numpy as jnp`` and ``import jaxmc as mc``.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmc import engine, fluid, integration, ising, labs, lattice, mcmc, plot, processes, rng, sample, stats, vmc
    from jaxmc.integration import expect, integrate
    from jaxmc.stats import Estimate

__version__ = "0.2.0"
__all__ = [
    "Estimate",
    "engine",
    "expect",
    "fluid",
    "integrate",
    "integration",
    "ising",
    "labs",
    "lattice",
    "mcmc",
    "plot",
    "processes",
    "rng",
    "sample",
    "stats",
    "vmc",
]

_HOMES = {"Estimate": "stats", "expect": "integration", "integrate": "integration"}


def __getattr__(name: str) -> Any:
    # Packages load on first use, so that `jaxmc --help` does not wait for JAX.
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxmc.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jaxmc.{name}")
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
