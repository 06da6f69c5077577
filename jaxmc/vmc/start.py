"""Makes starting positions usable, and looks at a few of them for typical values."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree, align, take
from jaxmc.engine.runtime.placement import Placement
from jaxmc.rng.floats import to_symmetric
from jaxmc.rng.stream import Stream, word_shape
from jaxmc.vmc.problem import Problem

N_SURVEYED = 256
_BATCH_COORDINATES = 2**14
_SHAKES = 8
_SHAKE_ADDRESS = 2**32 - 2  # As a high word, neither a step number nor the driver's start.


class Start(NamedTuple):
    """Walkers, the local energies of the first few, and whether all have one."""

    positions: jax.Array
    energies: jax.Array
    is_sound: jax.Array


class _Attempts(NamedTuple):
    """How many there have been, and the positions and local energies of the last."""

    n_made: jax.Array
    positions: jax.Array
    energies: jax.Array


def survey(positions: jax.Array) -> jax.Array:
    """The first few walkers, with the walker axis last."""
    return jnp.moveaxis(positions[:N_SURVEYED], 0, -1)


def with_sound_walkers(prepare: Callable[..., tuple[PyTree, jax.Array]], *arguments: Any) -> PyTree:
    """The first result of ``prepare(*arguments, may_mend)``, whose second says if every `Start` was sound.

    Most starts need no mending, so outside `jit` it is compiled only for those that do.
    """
    if not is_staged(arguments):
        prepared, is_sound = prepare(*arguments, False)
        if is_sound:
            return prepared
    return prepare(*arguments, True)[0]


def read_start(problem: Problem, stream: Stream, positions: jax.Array, placement: Placement, may_mend: bool) -> Start:
    """`placement` is that of the walkers, and does not change the result."""
    if may_mend:
        return Start(*_mend(problem, stream, positions, placement), jnp.bool_(True))
    energies = _energies_at(problem, positions, placement)
    return Start(placement.keep(positions), energies[:N_SURVEYED], jnp.isfinite(energies).all())


def _in_parts(values: jax.Array, placement: Placement) -> jax.Array:
    """With a first axis of devices, along which nothing then has to move."""
    return placement.keep(values).reshape(placement.count_parts(len(values)), -1, *values.shape[1:])


def in_batches(function: Callable[[jax.Array], PyTree], positions: jax.Array, placement: Placement) -> PyTree:
    """Numbers for each walker, a batch at a time on each device, so that Laplacians fit in memory."""
    if placement.count_parts(len(positions)) == 1:
        return _in_turn(function, positions)
    in_parts = jax.vmap(functools.partial(_in_turn, function))(_in_parts(positions, placement))
    return jax.tree.map(jnp.ravel, in_parts)


def _energies_at(problem: Problem, positions: jax.Array, placement: Placement) -> jax.Array:
    """Local energies, NaN outside the support."""

    def energy(x: jax.Array) -> jax.Array:
        in_support = jnp.isfinite(problem.log_density(x))
        return jnp.where(in_support, problem.local(x).energy, jnp.nan)

    return in_batches(energy, positions, placement)


def _mend(problem: Problem, stream: Stream, positions: jax.Array, placement: Placement) -> tuple[jax.Array, jax.Array]:
    """Positions at which the local energy exists, and its values at the first few.

    A walker on a node, on a nucleus or in a wall takes the place of a sound one. If none is sound, all are shaken,
    harder and harder.
    """
    n_walkers = len(positions)

    def shaken(attempt: jax.Array) -> jax.Array:
        noise = stream.branch(attempt, _SHAKE_ADDRESS)
        words = noise.fill(jnp.arange(n_walkers, dtype=np.uint32), word_shape(*positions.shape[1:]))
        size = 0.02 * 4 ** attempt.astype(positions.dtype)
        finite = jnp.nan_to_num(positions, posinf=0, neginf=0)
        shifts = jnp.moveaxis(to_symmetric(words, size.dtype), -1, 0)
        return finite + size * shifts

    def must_try(last: _Attempts) -> jax.Array:
        return (last.n_made <= _SHAKES) & ~jnp.isfinite(last.energies).any()

    def try_once(last: _Attempts) -> _Attempts:
        tried = lax.cond(last.n_made > 0, shaken, lambda _: positions, last.n_made)
        return _Attempts(last.n_made + 1, placement.keep(tried), _energies_at(problem, tried, placement))

    none_yet = _Attempts(jnp.int32(0), positions, jnp.full(n_walkers, jnp.nan, positions.dtype))
    _, tried, energies = lax.while_loop(must_try, try_once, none_yet)
    sound = jnp.isfinite(energies)

    def borrow() -> tuple[jax.Array, jax.Array]:
        lent, lent_energies = _borrow(
            *jax.tree.map(lambda leaf: _in_parts(leaf, placement), (sound, (tried, energies)))
        )
        return placement.keep(lent.reshape(tried.shape)), lent_energies.ravel()[:N_SURVEYED]

    return lax.cond(sound.all(), lambda: (tried, energies[:N_SURVEYED]), borrow)


def _borrow(sound: jax.Array, walkers: PyTree) -> PyTree:
    """Each walker becomes the last sound one up to it, or else the first. Arrays start with (parts, walkers)."""
    n_parts, n_each = sound.shape
    donors = lax.cummax(jnp.where(sound, jnp.arange(n_each), -1), 1)
    has_sound = sound.any(1)
    last_parts = lax.cummax(jnp.where(has_sound, jnp.arange(n_parts), -1))
    earlier_parts = jnp.pad(last_parts[:-1], (1, 0), constant_values=-1)

    def borrow(values: jax.Array) -> jax.Array:
        own = jax.vmap(take)(values, jnp.maximum(donors, 0))
        first = jax.vmap(take)(values, jnp.argmax(sound, 1))[jnp.argmax(has_sound)]
        from_earlier = jnp.where(align(earlier_parts >= 0, own[:, 0]), own[:, -1][earlier_parts], first[None])
        return jnp.where(align(donors >= 0, own), own, from_earlier[:, None])

    return jax.tree.map(borrow, walkers)


def _in_turn(function: Callable[[jax.Array], PyTree], positions: jax.Array) -> PyTree:
    n_walkers = len(positions)
    size = min(n_walkers, max(_BATCH_COORDINATES // positions[0].size, 64))
    n_batches = -(-n_walkers // size)

    def fill(batch: jax.Array, results: PyTree) -> PyTree:
        # The last batch slides back to fit.
        walkers = jnp.moveaxis(lax.dynamic_slice_in_dim(positions, batch * size, size), 0, -1)
        found = each_walker(function)(walkers)
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, batch * size, 0), results, found)

    zeros = jax.tree.map(lambda one: jnp.zeros(n_walkers, one.dtype), jax.eval_shape(function, positions[0]))
    return lax.fori_loop(0, n_batches, fill, zeros)


def quantile(values: jax.Array, fraction: float) -> jax.Array:
    """One of the values along the last axis, or 0 if that one is not finite."""
    chosen = jnp.sort(values, axis=-1)[..., int(fraction * (values.shape[-1] - 1))]
    return jnp.where(jnp.isfinite(chosen), chosen, 0)


def deviations_off_centre(mean: jax.Array, deviation: jax.Array, centre: jax.Array) -> jax.Array:
    """How far values that were taken about a `rounded` centre lay from it, beyond what that rounding explains."""
    info = jnp.finfo(mean.dtype)
    distance = jnp.abs(mean) - 2.0 ** (1 - info.nmant * 2 // 3) * jnp.abs(centre)
    return jnp.where(distance > 0, distance / (deviation + float(info.eps) * jnp.abs(centre)), 0)


def rounded(typical: jax.Array) -> jax.Array:
    """Without its last bits, which may differ on a machine that resumes a checkpoint and compares them."""
    info = jnp.finfo(typical.dtype)
    return lax.reduce_precision(typical, info.nexp, info.nmant * 2 // 3)
