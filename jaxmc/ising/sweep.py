"""Checkerboard Metropolis and the energy, as pure functions of one lattice.

Flipping the spin s_i changes H = -J Σ s_i s_j - B Σ s_i by ΔE = 2 s_i h_i, where the local field h_i is J times the
sum of its neighbours, plus B. Metropolis takes the flip with probability exp(-ΔE / T), or surely if ΔE < 0.

Colour the sites so that no bond joins two of one colour, like the squares of a checkerboard. The local fields of one
colour then depend on the other colours alone, so all its spins can be tried at once. A sweep tries each colour in turn.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.tree import default_float
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.geometry import Geometry, row
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.systems import is_checkerboard, is_torus
from jaxmc.graphs.tables import Tables, tables_of
from jaxmc.ising.inputs import read_number, read_spins, read_sweep_point
from jaxmc.ising.interactions import Interactions, Point, total_energy, weigh_neighbours
from jaxmc.ising.updates.probabilities import flip_probability
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import Stream, open_stream


def sweep(
    key: jax.Array,
    spins: ArrayLike,
    temperature: ArrayLike,
    coupling: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
    *,
    lattice: Lattice | Graph | None = None,
) -> jax.Array:
    """Offer every spin of one lattice a Metropolis flip, and return the new spins, of the same shape and dtype.

    Bad numbers are refused. Traced ones cannot be, so they give spins of NaN, or of 0 in an integer dtype, which
    stay so, and whose `energy` is NaN.

    Args:
        key: A JAX key; use a new one for each sweep.
        spins: +1 and -1, of any signed integer or float dtype. Use `jax.vmap` for many lattices.
        temperature: One number above 0. It may be infinite.
        coupling: J, of either sign.
        field: B.
        lattice: A `Lattice` or a `Graph`. By default, the periodic hypercubic lattice of the shape of `spins`.

    >>> def step(spins, key):
    ...     spins = mc.ising.sweep(key, spins, 2.5)
    ...     return spins, mc.ising.energy(spins) / spins.size
    >>> keys = jax.random.split(jax.random.key(0), 20_000)
    >>> spins, energies = jax.lax.scan(step, jnp.ones((4, 4), jnp.int8), keys)
    >>> round(float(energies.mean()), 1)
    -1.4
    """
    spins, system = read_spins(spins, lattice)
    point = read_sweep_point(temperature, coupling, field)
    stream = open_stream(key)
    if is_checkerboard(system):
        return _sweep(stream, spins, point, Checkerboard(system.shape), None)
    tables = tables_of(system)
    return _sweep(stream, spins, point, tables, Interactions.of(system, tables))


@jax.jit
def _sweep(
    stream: Stream, spins: jax.Array, point: Point, geometry: Geometry, interactions: Interactions | None
) -> jax.Array:
    beta = 1 / point.temperature

    def try_flips(colour: jax.Array, own: jax.Array, view: Any, tables: None) -> jax.Array:
        """The new spins of one colour. `view` holds their neighbours."""
        energy_change = 2 * own * local_field(colour, view)
        # This is min(1, exp(-β ΔE)) times 15/16. Were every free flip taken, the sweep would not be ergodic:
        # stripes one spin wide would swap for ever, and an infinite temperature would only invert the lattice.
        probability = flip_probability("metropolis", beta * energy_change)
        words, _ = stream.pair(0, geometry.addresses(colour))
        is_flipped = to_uniform(words, probability.dtype) < probability
        return jnp.where(is_flipped, -own, own)

    def local_field(colour: jax.Array, view: Any) -> jax.Array:
        if interactions is None:
            return point.coupling * sum(geometry.neighbours(view, colour)) + point.field
        couplings = row(interactions.couplings(point), colour)
        fields = row(interactions.fields(point), colour)
        return weigh_neighbours(couplings[:, None], *view) + fields[None]

    by_colour = geometry.arrange(_signs(spins).reshape(1, -1))
    by_colour = geometry.sweep(try_flips, by_colour)
    swept = geometry.restore(by_colour).reshape(spins.shape)
    return _void_unless(_are_valid(point, interactions), swept, spins.dtype)


def energy(
    spins: ArrayLike, coupling: ArrayLike = 1.0, field: ArrayLike = 0.0, *, lattice: Lattice | Graph | None = None
) -> jax.Array:
    """``H = -coupling Σ s_i s_j - field Σ s_i`` of one lattice: the total, with each bond once, as a float.

    The arguments are those of `sweep`. It can be differentiated by any of them that is a float, and by the numbers
    in `lattice`. Traced spins other than +1 and -1 give NaN.

    >>> float(mc.ising.energy(jnp.ones((4, 4), jnp.int8), field=0.5))
    -40.0
    """
    spins, system = read_spins(spins, lattice)
    point = Point(None, read_number("coupling", coupling), read_number("field", field))
    if is_torus(system):
        return _torus_energy(spins, point)
    tables = tables_of(system)
    return _graph_energy(spins, point, tables, Interactions.of(system, tables))


@jax.jit
def _torus_energy(spins: jax.Array, point: Point) -> jax.Array:
    total = functools.partial(jnp.sum, dtype=default_float())
    # Each bond is counted once, at the site from which it points along an axis.
    ahead = sum(jnp.roll(spins, -1, axis) for axis in range(spins.ndim))
    found = -point.coupling * total(spins * ahead) - point.field * total(spins)
    return _nan_unless_signs(spins, found)


@jax.jit
def _graph_energy(spins: jax.Array, point: Point, tables: Tables, interactions: Interactions) -> jax.Array:
    floats = spins.reshape(1, -1).astype(default_float())
    by_colour = jnp.where(tables.is_site[None], tables.arrange(floats), 0)
    found = total_energy(tables, by_colour, interactions.couplings(point)[None], interactions.fields(point))
    return _nan_unless_signs(spins, found[0])


def _signs(spins: jax.Array) -> jax.Array:
    """As int8, with 0 for whatever is no spin."""
    return jnp.where(abs(spins) == 1, spins, 0).astype(np.int8)


def _are_valid(point: Point, interactions: Interactions | None) -> jax.Array:
    """Whether the numbers would have passed the checks that traced ones escape."""
    numbers = jax.tree.leaves((point.coupling, point.field, interactions))
    are_finite = jnp.stack([jnp.isfinite(each).all() for each in numbers]).all()
    return are_finite & (point.temperature > 0)


def _void_unless(is_valid: jax.Array, signs: jax.Array, dtype: np.dtype) -> jax.Array:
    void = np.nan if jnp.issubdtype(dtype, jnp.floating) else 0
    return jnp.where(is_valid & (signs != 0), signs.astype(dtype), void)


def _nan_unless_signs(spins: jax.Array, found: jax.Array) -> jax.Array:
    # A product, so that derivatives are NaN too.
    return found * jnp.where((abs(spins) == 1).all(), 1, np.nan)
