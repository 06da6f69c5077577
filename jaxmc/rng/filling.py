"""Fills a long array on the CPU, outside `jit`.

Most of the time would go into the first touch of each page of XLA's output. NumPy asks the system for huge pages,
so threads copy cache-sized blocks into an array of NumPy's, which JAX then adopts.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._cpu import compiler_options, count_cores, in_threads
from jaxmc._tree import PyTree, is_traced, under_jit

BLOCK = 2**18
_ALIGNMENT = 64  # JAX copies an array that starts anywhere else.


def is_worth_blocks(n: int, *inputs: PyTree) -> bool:
    """Whether `fill_in_blocks` may run, and would gain."""
    if n < 4 * BLOCK or is_traced(inputs) or under_jit() or jax.config.jax_default_device is not None:
        return False
    placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in jax.tree.leaves(inputs))
    return jax.default_backend() == "cpu" and not placed


def fill_in_blocks(function: Callable[..., PyTree], settings: Any, inputs: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Join ``function(settings, inputs, first)``, which gives the `BLOCK` elements from `first` on, in C order.

    `function` is defined at module level and `settings` is hashable, because programs are cached under them.
    """
    n, program, inputs = int(np.prod(shape)), _compile(function, settings), jax.device_put(inputs)
    first_blocks, structure = jax.tree.flatten(program(inputs, np.uint32(0)))
    arrays = [_aligned_empty((n, *block.shape[1:]), block.dtype) for block in first_blocks]

    def fill(firsts: np.ndarray) -> None:
        for first in firsts:
            blocks = jax.tree.leaves(program(inputs, np.uint32(first))) if first else first_blocks
            for array, block in zip(arrays, blocks, strict=True):
                array[first : first + BLOCK] = np.asarray(block)[: n - first]

    in_threads(fill, np.array_split(np.arange(0, n, BLOCK), count_cores()))
    return structure.unflatten([jax.device_put(x.reshape(shape + x.shape[1:]), may_alias=True) for x in arrays])


@functools.lru_cache(maxsize=256)
def _compile(function: Callable[..., PyTree], settings: Any) -> Callable[..., PyTree]:
    return jax.jit(functools.partial(function, settings), compiler_options=compiler_options("cpu", threaded=True))


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    n_bytes = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + n_bytes].view(dtype).reshape(shape)
