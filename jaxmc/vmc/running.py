"""The energy together with its gradient and all else that the walkers saw."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxmc._core.tree import PyTree, shapes_of
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.points import point_streams
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import warn_if_flagged
from jaxmc.vmc.gradients import EnergyGradient, params_only
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.model import LogPsi, Model, read_model, read_params, read_walkers
from jaxmc.vmc.walk import ADVICE, Run, Settings, WalkOptions, read_settings, walk

Observe = Callable[[jax.Array], PyTree]


def run(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    n_steps: int = 200,
    n_warmup: Warmup = 200,
    observe: Observe | None = None,
    thin: int | None = None,
    **options: Unpack[WalkOptions],
) -> Run:
    """The energy and its gradient in `params`, each with an error bar, and the walkers to continue from.

    Args:
        observe: Maps one configuration to further quantities to average over |psi|^2.
        thin: Keep the position at every `thin`-th measurement.

    The other arguments are those of `energy`.

    >>> well = mc.vmc.system("linear-well")
    >>> run = mc.vmc.run(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> round(float(run.energy.value), 1), round(float(run.gradient["k"].value), 1)
    (2.5, 0.5)
    """
    walkers = read_walkers(positions)
    model = read_model(hamiltonian, log_psi, params, shapes_of(walkers, skip_axes=1))
    settings = read_settings(options, walkers, n_steps, n_warmup)
    return measure(open_stream(key), model, walkers, settings, observe, thin)


def scan(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    n_steps: int = 200,
    n_warmup: Warmup = 200,
    observe: Observe | None = None,
    thin: int | None = None,
    **options: Unpack[WalkOptions],
) -> Run:
    """An independent `run` for each set of parameters along the leading axis of `params`, as one job.

    Unlike `jax.vmap` of `run`, it uses every core and has progress and checkpoints. A set's random numbers depend
    on its values, so that adding a set changes no other.

    >>> well = mc.vmc.system("linear-well")
    >>> ks = {"k": jnp.array([0.5, 1.0])}
    >>> mc.vmc.scan(jax.random.key(0), well.hamiltonian, well.log_psi, ks, jnp.ones(1024)).energy.value.shape
    (2,)
    """
    walkers, params = read_walkers(positions), read_sets(log_psi, params, "params")
    model = read_model(hamiltonian, log_psi, params, shapes_of(walkers, skip_axes=1), skip_axes=1)
    settings = read_settings(options, walkers, n_steps, n_warmup)
    return measure(_name_streams(open_stream(key), params), model, walkers, settings, observe, thin)


def read_sets(log_psi: LogPsi, sets: PyTree, name: str) -> PyTree:
    """Parameters with a shared leading axis. A list of numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(leaf, int | float) for leaf in node)

    sets = read_params(log_psi, jax.tree.map(jnp.asarray, sets, is_leaf=is_numbers), name)
    shapes = [leaf.shape for leaf in jax.tree.leaves(sets)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"{name} has shapes {shapes}; give every array the same leading axis of parameter sets")
    return sets


def measure(
    streams: Stream,
    model: Model,
    walkers: jax.Array,
    settings: Settings,
    observe: Observe | None = None,
    thin: int | None = None,
) -> Run:
    """A run with the unclipped gradient in the structure of the parameters. It warns of flags."""
    structure: Any = jax.tree.structure(model.params)
    terms = EnergyGradient(jnp.inf, params_only(model)) if structure.num_leaves else None
    found = walk(streams, model, walkers, settings, terms, observe=observe, thin=thin).run
    found = dataclasses.replace(found, gradient=structure.unflatten(found.gradient or []))
    warn_if_flagged({"energy": found.energy, "gradient": found.gradient, "estimates": found.estimates}, advice=ADVICE)
    return found


@jax.jit
def _name_streams(stream: Stream, params: PyTree) -> Stream:
    columns = [column for leaf in jax.tree.leaves(params) for column in leaf.reshape(len(leaf), -1).T]
    return point_streams(stream, *columns)
