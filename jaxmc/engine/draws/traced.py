"""Independent draws under the caller's `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.tree import PyTree, flatten
from jaxmc.engine.draws.shares import Round, Work, count_shares, resize
from jaxmc.engine.runtime.programs import BlockFunction


@functools.partial(jax.jit, static_argnums=0)
def run_traced(work: Work, task: PyTree, totals: PyTree) -> PyTree:
    """The totals of every share."""
    n_shares = count_shares(totals)
    n_blocks = work.workers.pad(n_shares)
    finished = work.method.finished

    def run(function: BlockFunction, task: PyTree, totals: PyTree, start: Any, stop: Any) -> PyTree:
        this = Round(task, start, stop, np.int32(n_shares - 1))
        (blocks,), _ = work.workers.map(function, this, [resize(totals, n_blocks)], n_blocks)
        return resize(blocks, n_shares)

    def replay(stop: jax.Array | None, task: PyTree, totals: PyTree) -> PyTree:
        return run(work.block_function(is_reversible=True), task, totals, None, stop)

    if finished is None:
        return replay(None, task, totals)

    def search(task: PyTree, totals: PyTree) -> tuple[PyTree, jax.Array]:
        def double(carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
            totals, done = carry
            stop = jnp.clip(2 * done, work.first_check, work.n_steps)
            return run(work.block_function(), task, totals, done, stop), stop

        def goes_on(carry: tuple[PyTree, jax.Array]) -> jax.Array:
            totals, done = carry
            return (done < work.n_steps) & ((done == 0) | ~finished(task, totals))

        return lax.while_loop(goes_on, double, (totals, jnp.zeros((), np.uint32)))

    totals, _ = _differentiate_by(replay, search)(task, totals)
    return totals


def _differentiate_by(replay: Callable[..., PyTree], search: Callable[..., Any]) -> Callable[..., Any]:
    """A loop of unknown length has no reverse mode, so derivatives come from replaying the steps that it took."""
    differentiable = jax.custom_jvp(search)

    def rule(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Any, Any]:
        _, done = search(*lax.stop_gradient(primals))
        leaves, structure = flatten(primals)
        all_tangents = enumerate(structure.flatten_up_to(tangents))
        moving = {i: tangent for i, tangent in all_tangents if type(tangent) is not SymbolicZero}

        def at(values: dict[int, Any]) -> PyTree:
            arguments = structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)])
            return replay(done, *arguments)

        totals, changes = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))
        return (totals, done), (changes, np.zeros((), jax.dtypes.float0))

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable
