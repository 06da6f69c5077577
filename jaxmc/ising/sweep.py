"""Checkerboard Metropolis and the energy, as pure functions of one lattice.

Flipping the spin s_i changes H = -J Σ s_i s_j - B Σ s_i by ΔE = 2 s_i h_i, where the local field h_i is J times the
sum of its neighbours, plus B. Metropolis takes the flip with probability exp(-ΔE / T), or surely if ΔE < 0.

Colour the sites so that no bond joins two of one colour, like the squares of a checkerboard. The local fields of one
colour then depend on the other colours alone, so all its spins can be tried at once. A sweep tries each colour in turn.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.fusion import unfused
from jaxmc._core.tree import default_float
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.geometry import Geometry
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.systems import is_checkerboard, is_torus
from jaxmc.graphs.tables import Tables, tables_of
from jaxmc.ising.inputs import read_spins
from jaxmc.ising.packed import bits
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.thermal.clamps import read_mask
from jaxmc.thermal.inputs import read_number, read_sweep_point
from jaxmc.thermal.interactions import Interactions, Point, are_valid, total_energy
from jaxmc.thermal.probabilities import flip_probability, happens, to_threshold


def sweep(
    key: jax.Array,
    spins: ArrayLike,
    temperature: ArrayLike,
    coupling: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
    *,
    lattice: Lattice | Graph | None = None,
    clamped: ArrayLike | None = None,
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
        clamped: Booleans of that shape, which are True at the spins that must stay as they are.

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
    held = None if clamped is None else read_mask(clamped, spins.shape).reshape(1, -1)
    if is_checkerboard(system):
        return _sweep_checkerboard(stream, spins, held, point)
    tables = tables_of(system)
    return _sweep_graph(stream, spins, held, point, tables, Interactions.of(system, tables))


def _metropolis(spin: ArrayLike, local_field: jax.Array, temperature: jax.Array) -> jax.Array:
    """The probability of a flip: min(1, exp(-ΔE / T)), times 15/16.

    Were every free flip taken, the sweep would not be ergodic: stripes one spin wide would swap for ever, and an
    infinite temperature would only invert the lattice. A factor common to all flips keeps detailed balance.
    """
    energy_change = 2 * jnp.asarray(spin, local_field.dtype) * local_field
    return flip_probability("metropolis", energy_change / temperature)


@jax.jit
def _sweep_checkerboard(stream: Stream, spins: jax.Array, held: jax.Array | None, point: Point) -> jax.Array:
    """A flip breaks a spin's satisfied bonds, so the more it has, the less likely the flip is.

    A site's random number therefore sets a limit: the spin flips if it has fewer satisfied bonds than that. Limits do
    not depend on the neighbours, so all are drawn first, and the sweep itself only counts and compares small integers.
    """
    board = Checkerboard(spins.shape)
    favoured_product = jnp.where(point.coupling < 0, np.int8(-1), np.int8(1))
    n_bits = (board.degree + 1).bit_length()

    def sweep_colours(colours: jax.Array) -> jax.Array:
        # One hash gives two words, for a black site and a white one. XLA would hash twice to fill two arrays, so the
        # two limits share one integer.
        black_words, white_words = stream.pair(0, board.addresses(0))
        black_limits = _limits(black_words, colours[:, 0], board.degree, point)
        white_limits = _limits(white_words, colours[:, 1], board.degree, point)
        if held is not None:
            is_free = ~board.arrange(held)
            black_limits *= is_free[:, 0]
            white_limits *= is_free[:, 1]
        both_limits = (black_limits | white_limits << n_bits).astype(np.min_scalar_type(4**n_bits - 1))

        def update(colour: int, own: jax.Array, other_colour: jax.Array, _: None) -> jax.Array:
            def flip(own: jax.Array, neighbour_sum: jax.Array, both_limits: jax.Array) -> jax.Array:
                limits = (both_limits >> colour * n_bits) & (2**n_bits - 1)
                n_satisfied = (board.degree + favoured_product * own * neighbour_sum) >> 1
                return jnp.where(n_satisfied < limits.astype(np.int8), -own, own)

            return unfused(flip, own, sum(board.neighbours(other_colour, colour)), both_limits)

        return board.repeat(update, colours, None, n_sweeps=1)

    swept = _by_colour(board, sweep_colours, spins)
    return _void_unless(are_valid(point, None), swept, spins.dtype)


def _limits(words: jax.Array, spins: jax.Array, degree: int, point: Point) -> jax.Array:
    """For each site, how many of the cases of 0, 1, ..., `degree` satisfied bonds its random word would flip it in."""
    n_satisfied = np.arange(degree + 1)
    pull = abs(point.coupling) * (2 * n_satisfied - degree).astype(point.coupling.dtype)
    if_up = to_threshold(_metropolis(1, pull + point.field, point.temperature))
    if_down = to_threshold(_metropolis(-1, -pull + point.field, point.temperature))
    is_down = bits.mask(spins < 0)

    limits = jnp.zeros(words.shape, np.int32)
    for case in n_satisfied:
        # Choosing by a mask vectorises, where indexing would not.
        threshold = bits.choose(is_down, if_down[case], if_up[case])
        limits += (words < threshold).astype(limits.dtype)
    return limits


@jax.jit
def _sweep_graph(
    stream: Stream, spins: jax.Array, held: jax.Array | None, point: Point, tables: Tables, interactions: Interactions
) -> jax.Array:
    """Any other system: it may need more colours, and each bond and site may have its own strength."""

    couplings = interactions.couplings(point)[None]
    fields = interactions.fields(point)

    def update(colour: jax.Array, own: jax.Array, all_spins: jax.Array, no_tables: None) -> jax.Array:
        local_field = tables.weigh(all_spins, colour, couplings, start=fields)
        probability = _metropolis(own, local_field, point.temperature)
        if held is not None:
            probability = jnp.where(tables.own(tables.arrange(held), colour), 0, probability)
        # Each site has its own address in the stream, and so its own random word.
        words, _ = stream.pair(0, tables.addresses(colour))
        return jnp.where(happens(words, probability), -own, own)

    swept = _by_colour(tables, lambda colours: tables.sweep(update, colours), spins)
    return _void_unless(are_valid(point, interactions), swept, spins.dtype)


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
    return _nan_unless_signs(spins, found[0, 0])


def _by_colour(geometry: Geometry, function: Callable[[jax.Array], jax.Array], spins: jax.Array) -> jax.Array:
    """Apply `function` to the spins sorted by colour, as int8 with 0 for whatever is no spin."""
    signs = jnp.where(abs(spins) == 1, spins, 0).astype(np.int8)
    colours = geometry.arrange(signs.reshape(1, -1))
    return geometry.restore(function(colours)).reshape(spins.shape)


def _void_unless(is_valid: jax.Array, signs: jax.Array, dtype: np.dtype) -> jax.Array:
    void = np.nan if jnp.issubdtype(dtype, jnp.floating) else 0
    return jnp.where(is_valid & (signs != 0), signs.astype(dtype), void)


def _nan_unless_signs(spins: jax.Array, found: jax.Array) -> jax.Array:
    # A product, so that derivatives are NaN too.
    return found * jnp.where((abs(spins) == 1).all(), 1, np.nan)
