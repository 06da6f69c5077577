"""The loops over the legs of a path, and over the steps of a leg.

On an accelerator the host waits at each conditional, and at each turn of a loop whose length is data. These loops keep
that rare however short the legs are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import FEWEST_CHUNKS, STEPS_IN_CHUNK, for_accelerator, repeat, turns_in_chunk
from jaxmc._core.tree import PyTree, select, take

Body = Callable[[jax.Array, PyTree], PyTree]
# The steps that can bear the waits at the ends of a loop, beside one for each chunk.
LONG_LEG = FEWEST_CHUNKS * STEPS_IN_CHUNK


class Leg(NamedTuple):
    """The stretch from one requested time to the next, and its place among them."""

    number: jax.Array
    begin: jax.Array
    end: jax.Array


def over_legs(
    run_leg: Callable[[PyTree, Leg], tuple[PyTree, PyTree]], state: PyTree, legs: Leg, steps_each: int | None
) -> PyTree:
    """What `run_leg` returns beside the state, stacked. `steps_each` is None if it is data."""
    if steps_each is None or not for_accelerator():
        _, results = lax.scan(run_leg, state, legs)
        return results
    n_legs = len(legs.end)
    run_once = jax.jit(run_leg)

    def run_and_store(number: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, results = carry
        state, result = run_once(state, row_of(legs, number))
        return state, with_row(results, number, result)

    _, shapes = run_once.eval_shape(state, take(legs, 0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((n_legs, *leaf.shape), leaf.dtype), shapes)
    _, results = repeat(n_legs, run_and_store, (state, blank), steps_each=steps_each)
    return results


def cross_on_accelerator(leg: Leg, n_turns: Any, body: Body, state: PyTree, *, steps_each: int = 1) -> PyTree:
    """Take the turns of a leg, unless it is empty. If their number is data, they should make a `LONG_LEG`."""
    has_length = leg.end > leg.begin

    def take_turns(state: PyTree) -> PyTree:
        return repeat(n_turns, body, state, steps_each=steps_each)

    def turn_or_rest(number: jax.Array, state: PyTree) -> PyTree:
        return select(number < n_turns, body(number, state), state)

    if not isinstance(n_turns, int):
        return in_whole_chunks(jnp.where(has_length, n_turns, 0), turn_or_rest, state, steps_each=steps_each)
    if n_turns * steps_each < LONG_LEG:
        return select(has_length, take_turns(state), state)
    return lax.cond(has_length, take_turns, lambda state: state, state)


def in_whole_chunks(n_turns: jax.Array, body: Body, carry: PyTree, *, steps_each: int = 1) -> PyTree:
    """`repeat` with no single turns at its end, for a body that changes nothing after `n_turns`."""
    chunk = turns_in_chunk(steps_each)

    def take_chunk(number: jax.Array, carry: PyTree) -> PyTree:
        return repeat(chunk, lambda turn, carry: body(number * chunk + turn, carry), carry, steps_each=steps_each)

    n_whole, n_left = jnp.divmod(n_turns.astype(np.uint32), np.uint32(chunk))
    return lax.fori_loop(np.uint32(0), n_whole + (n_left > 0).astype(np.uint32), take_chunk, carry)


def row_of(rows: PyTree, index: jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False), rows)


def with_row(rows: PyTree, index: jax.Array, row: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, new: lax.dynamic_update_index_in_dim(leaf, new, index, 0), rows, row)
