"""Counts the times that a GPU's host would wait in a whole call, by running it on a CPU in the form that a GPU gets.

The host waits at each test of a loop of unknown length, at each conditional, and whenever Python reads a new array.
Arrays that are read with no launch between them count once. Before Python 3.12, some of NumPy's reads are missed.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc._core.tree import is_traced
from jaxmc.engine.runtime.workers import Workers

_READERS = "__array__", "__bool__", "__int__", "__float__", "__index__", "item", "tolist", "block_until_ready"


@contextlib.contextmanager
def counting_waits() -> Iterator[Counter[str]]:
    """Yields the counts of "loops", "conditionals" and "reads". Only what is first traced in here is seen."""
    counts: Counter[str] = Counter()
    with mock.patch.object(Workers, "on_cpu", False), _counting_control(counts), _counting_reads(counts):
        yield counts
        jax.effects_barrier()


def _counting_control(counts: Counter[str]) -> contextlib.AbstractContextManager[Any]:
    while_loop = lax.while_loop
    fori_loop = lax.fori_loop

    def counted(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            jax.debug.callback(lambda: counts.update([kind]))
            return function(*arguments, **options)

        return call

    def counted_while(goes_on: Any, body: Any, carry: Any) -> Any:
        return counted(while_loop, "loops")(goes_on, counted(body, "loops"), carry)

    def counted_fori(first: Any, last: Any, body: Any, carry: Any, **options: Any) -> Any:
        if not is_traced(first, last):
            return fori_loop(first, last, body, carry, **options)
        return counted(fori_loop, "loops")(first, last, counted(body, "loops"), carry, **options)

    def counted_branch(branch: Callable[..., Any]) -> Callable[..., Any]:
        """XLA removes one whose choice it knows."""
        return lambda choice, *rest: (counted(branch, "conditionals") if is_traced(choice) else branch)(choice, *rest)

    def as_on_gpu(*arguments: Any, default: Any = None, cuda: Any = None, **others: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return (cuda or default)(*arguments)

    loops = {"while_loop": counted_while, "fori_loop": counted_fori}
    branches = {"cond": counted_branch(lax.cond), "switch": counted_branch(lax.switch)}
    return mock.patch.multiple(lax, platform_dependent=as_on_gpu, **loops, **branches)


@contextlib.contextmanager
def _counting_reads(counts: Counter[str]) -> Iterator[None]:
    array_type = type(jnp.zeros(()))
    finished: dict[int, jax.Array] = {}  # It holds them, so that no new array gets the same id.

    def counted(read: Callable[..., Any]) -> Callable[..., Any]:
        def call(arrays: Any, *arguments: Any, **options: Any) -> Any:
            if any(isinstance(leaf, array_type) and id(leaf) not in finished for leaf in jax.tree.leaves(arrays)):
                counts["reads"] += 1
                finished.update({id(array): array for array in [*jax.live_arrays(), *jax.tree.leaves(arrays)]})
            return read(arrays, *arguments, **options)

        return call

    readers = {
        name: counted(getattr(array_type, name)) for name in (*_READERS, "__buffer__") if hasattr(array_type, name)
    }
    with (
        mock.patch.multiple(array_type, **readers),
        mock.patch.object(jax, "block_until_ready", counted(jax.block_until_ready)),
    ):
        yield
