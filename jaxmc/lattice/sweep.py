"""A Metropolis sweep and the energy of any model, as pure functions of one lattice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.systems import read_system
from jaxmc.lattice.built_in import Ferromagnet
from jaxmc.lattice.inputs import domain_of, examine
from jaxmc.lattice.local import Sweeper
from jaxmc.lattice.model import Model
from jaxmc.lattice.network import Network
from jaxmc.lattice.rules import Components, Rules, read_model
from jaxmc.lattice.sums import total_energy
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.thermal.clamps import read_mask
from jaxmc.thermal.inputs import read_number, read_sweep_point
from jaxmc.thermal.interactions import Point, are_valid


def sweep(
    key: jax.Array,
    model: Model,
    values: ArrayLike,
    temperature: ArrayLike,
    coupling: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
    *,
    lattice: Lattice | Graph | None = None,
    step: ArrayLike | None = None,
    clamped: ArrayLike | None = None,
) -> jax.Array:
    """Offer every site of one lattice a Metropolis move, and return the new values, in the type of the model's start.

    Call it under `jax.jit` or `jax.lax.scan`, since each call by itself traces the model again. Bad numbers are
    refused. Traced ones cannot be, so they give values of NaN, or the least integer.

    Args:
        key: A JAX key; use a new one for each sweep.
        model: A built-in one, or your own.
        values: Of shape (*lattice, *value). Use `jax.vmap` for many lattices.
        temperature: One number above 0. It may be infinite.
        coupling: J.
        field: B.
        lattice: A `Lattice` or a `Graph`. By default, the periodic hypercubic lattice that `values` fill.
        step: For a model that has one; by default, its longest. Nothing tunes it here.
        clamped: A boolean for each site, which is True where the value must stay as it is.

    >>> model = mc.lattice.potts(2)
    >>> def advance(values, key):
    ...     values = mc.lattice.sweep(key, model, values, 1.25)
    ...     return values, mc.lattice.energy(model, values) / values.size
    >>> keys = jax.random.split(jax.random.key(0), 20_000)
    >>> values, energies = jax.lax.scan(advance, jnp.zeros((4, 4), jnp.int32), keys)
    >>> round(float(energies.mean()), 1)
    -1.7
    """
    rules, network, values = _read(model, values, lattice)
    if not isinstance(model, Ferromagnet):
        examine(model, rules, "metropolis")
    point = read_sweep_point(temperature, coupling, field)
    if step is not None and rules.step is None:
        raise ValueError(f"step is {step}, but the model has none; leave it out")
    step = rules.longest_step if step is None else read_number("step", step, checks.POSITIVE)
    sides = values.shape[: values.ndim - rules.start.ndim]
    held = None if clamped is None else read_mask(clamped, sides).reshape(1, -1)
    return _sweep(open_stream(key), rules, network, point, values, step, held)


def energy(
    model: Model,
    values: ArrayLike,
    coupling: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
    *,
    lattice: Lattice | Graph | None = None,
) -> jax.Array:
    """H of one lattice: the total, with each bond once. The arguments are those of `sweep`.

    >>> float(mc.lattice.energy(mc.lattice.potts(3), jnp.eye(4, dtype=int)))
    -16.0
    """
    rules, network, values = _read(model, values, lattice)
    point = Point(None, read_number("coupling", coupling), read_number("field", field))
    return _energy(rules, network, point, values)


def _read(model: Model, values: Any, lattice: Any) -> tuple[Rules, Network, Any]:
    rules = read_model(model)
    values = checks.as_array(values)
    value_shape = rules.start.shape
    sides = values.shape[: max(values.ndim - len(value_shape), 0)]
    if lattice is None and min(sides, default=0) < 2:
        raise ValueError(f"values has shape {values.shape}; give sides of at least 2, then a value's {value_shape}")
    system = read_system(sides if lattice is None else lattice)
    if values.shape != (wanted := (*system.spin_shape, *value_shape)):
        raise ValueError(f"values has shape {values.shape}; give the lattice's {wanted}, or use jax.vmap")
    checks.require("values", values, *domain_of(model, rules))
    if is_traced(values) and values.dtype.kind == "f" and rules.start.dtype.kind != "f":
        raise TypeError(f"values has type {values.dtype}; give {rules.start.dtype}, as the model's start is")
    return rules, Network.of(system), values.astype(rules.start.dtype)


@jax.jit
def _sweep(
    stream: Stream, rules: Rules, network: Network, point: Point, values: jax.Array, step: Any, held: Any
) -> jax.Array:
    sweeper = Sweeper(
        rules, network, point, jnp.zeros(1, np.uint32), None if held is None else network.geometry.arrange(held)
    )
    swept, _ = sweeper.metropolis(stream, _arrange(rules, network, values), step)
    swept_values = jnp.stack([network.geometry.restore(each) for each in swept], -1).reshape(values.shape)
    is_valid = are_valid(point, network.interactions) & checks.POSITIVE.holds(step)
    return jnp.where(is_valid, swept_values, _void(values.dtype))


@jax.jit
def _energy(rules: Rules, network: Network, point: Point, values: jax.Array) -> jax.Array:
    total = total_energy(rules, network, point, _arrange(rules, network, values))[0]
    is_void = values.dtype.kind == "i" and (values == _void(values.dtype)).any()
    return total * jnp.where(is_void, np.nan, 1)


def _arrange(rules: Rules, network: Network, values: jax.Array) -> Components:
    by_component = values.reshape(1, -1, rules.start.size)
    return tuple(network.geometry.arrange(each) for each in jnp.moveaxis(by_component, -1, 0))


def _void(dtype: np.dtype) -> np.ndarray:
    return np.asarray(np.nan if dtype.kind == "f" else np.iinfo(dtype).min if dtype.kind == "i" else 0, dtype)
