"""Loops whose length is an input, in the form that suits the hardware.

A GPU cannot decide by itself whether a loop goes on: at every turn XLA copies the answer to the host, and waits. Only
a loop of fixed length runs without that. So on a GPU these loops take their turns in chunks of fixed length.
A TPU runs a whole program by itself, and chunks would only make it slower to compile.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree, T

STEPS_IN_CHUNK = 64
# A loop waits once more than it has chunks, which one chunk alone cannot bear.
FEWEST_CHUNKS = 2
# Unlike a variable of our own, it is part of the key under which `jit` keeps a trace.
_hardware = jax.make_user_context(default_value="cpu")


def tracing_for(*, accelerator: bool, is_tpu: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Within this block, functions are traced for that kind of hardware."""
    return _hardware("tpu" if is_tpu else "gpu" if accelerator else "cpu")


def for_accelerator() -> bool:
    """Whether the function that is being traced will run on an accelerator."""
    return _hardware.value != "cpu"


def turns_in_chunk(steps_each: int) -> int:
    return -(-STEPS_IN_CHUNK // steps_each)


def count_chunked(n_turns: int, steps_each: int) -> int:
    """How many of the turns are worth taking in whole chunks. The host can launch the others without waiting."""
    chunk = turns_in_chunk(steps_each)
    return n_turns - n_turns % chunk if n_turns >= FEWEST_CHUNKS * chunk else 0


def repeat(
    n_turns: Any,
    body: Callable[[Any, T], T],
    carry: T,
    *,
    prepare: Callable[[jax.Array], PyTree] = lambda count: count,
    steps_each: int = 1,
    unroll: int = 1,
    has_rest: bool = True,
) -> T:
    """`lax.fori_loop` from 0, counting in uint32.

    Args:
        n_turns: A Python integer, or an array.
        prepare: Turns the count into what `body` gets. A GPU does this for a whole chunk in one kernel.
        steps_each: The steps that one turn takes.
        unroll: On a GPU, the turns that share one update of the counter, which is a kernel of its own.
        has_rest: Whether turns may be left after the last whole chunk. A GPU waits at each of those.
    """
    if _hardware.value != "gpu":
        return lax.fori_loop(np.uint32(0), _as_count(n_turns), lambda count, carry: body(prepare(count), carry), carry)
    turn = jax.jit(body)  # One trace then serves for the chunks and for the rest.

    def take_turns(first: Any, n_fixed: int, carry: T) -> T:
        prepared = jax.vmap(prepare)(first + jnp.arange(n_fixed, dtype=np.uint32))
        # The name lets scripts/accelerators find the steps in a compiled program.
        with jax.named_scope(f"steps_{steps_each * n_fixed}"):
            return lax.scan(lambda carry, item: (turn(item, carry), None), carry, prepared, unroll=unroll)[0]

    if isinstance(n_turns, int):
        return take_turns(np.uint32(0), n_turns, carry)
    n_in_chunk = turns_in_chunk(steps_each)
    chunk = np.uint32(n_in_chunk)
    n_chunks = _as_count(n_turns) // chunk
    carry = lax.fori_loop(np.uint32(0), n_chunks, lambda i, carry: take_turns(i * chunk, n_in_chunk, carry), carry)
    if n_in_chunk == 1 or not has_rest:
        return carry
    with jax.named_scope("rest"):
        return lax.fori_loop(n_chunks * chunk, _as_count(n_turns), lambda i, carry: turn(prepare(i), carry), carry)


def repeat_while(
    goes_on: Callable[[T], jax.Array], body: Callable[[T], T], carry: T, *, chunk: int = STEPS_IN_CHUNK
) -> T:
    """`lax.while_loop`, for a body that changes nothing once the loop should have ended."""
    if _hardware.value != "gpu":
        return lax.while_loop(goes_on, body, carry)
    return lax.while_loop(goes_on, lambda carry: repeat(chunk, lambda _, carry: body(carry), carry), carry)


def _as_count(n_turns: Any) -> Any:
    return np.uint32(n_turns) if isinstance(n_turns, int) else n_turns.astype(np.uint32)
