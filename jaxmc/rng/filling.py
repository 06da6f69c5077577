"""Fills a long array on the CPU, outside `jit`.

Most of the time would go into the first touch of each page of XLA's output. NumPy asks the system for huge pages,
so threads copy blocks into an array of NumPy's, which JAX then adopts.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.once import is_staged
from jaxmc._core.threads import compiler_options, count_cores, in_threads
from jaxmc._core.tree import PyTree

BLOCK = 2**20
_ALIGNMENT = 64  # JAX copies an array that starts anywhere else.


def is_worth_blocks(n: int, *inputs: PyTree) -> bool:
    """Whether `fill_in_blocks` may run, and would gain."""
    if n < 2 * BLOCK or is_staged(inputs) or jax.config.values["jax_default_device"] is not None:
        return False
    placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in jax.tree.leaves(inputs))
    return jax.default_backend() == "cpu" and not placed


def fill_in_blocks(function: Callable[..., PyTree], settings: Any, inputs: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Join ``function(settings, inputs, first)``, which gives the `BLOCK` elements from `first` on, in C order.

    `function` is defined at module level and `settings` is hashable, because programs are cached under them.
    """
    n = math.prod(shape)
    inputs = jax.device_put(inputs)
    blank = _call.eval_shape(function, settings, inputs, np.uint32(0), None)
    arrays = jax.tree.map(lambda block: _aligned_empty((n, *block.shape[1:]), block.dtype), blank)
    program = _compile()
    firsts = iter(range(0, n, BLOCK))  # The threads share this queue.

    def fill(_: int) -> None:
        blocks = jax.tree.map(lambda block: jnp.zeros(block.shape, block.dtype), blank)
        for first in firsts:
            blocks = program(function, settings, inputs, np.uint32(first), blocks)
            for array, block in zip(jax.tree.leaves(arrays), jax.tree.leaves(blocks), strict=True):
                array[first : first + BLOCK] = np.asarray(block)[: n - first]

    # A spare thread keeps the cores busy while another waits for XLA to hand its block back.
    in_threads(fill, range(min(count_cores() + 1, n // BLOCK)))
    return jax.tree.map(lambda array: jax.device_put(array.reshape(shape + array.shape[1:]), may_alias=True), arrays)


def _overwrite(function: Callable[..., PyTree], settings: Any, inputs: PyTree, first: Any, old: PyTree) -> PyTree:
    """The next block. The `old` one is donated to hold it, so that its pages are touched only once."""
    return function(settings, inputs, first)


_call = jax.jit(_overwrite, static_argnums=(0, 1))


@functools.cache
def _compile() -> Callable[..., PyTree]:
    options = compiler_options("cpu", threaded=True)
    return jax.jit(_overwrite, static_argnums=(0, 1), donate_argnums=4, keep_unused=True, compiler_options=options)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    n_bytes = math.prod(shape) * dtype.itemsize
    raw = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + n_bytes].view(dtype).reshape(shape)
