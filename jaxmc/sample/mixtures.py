"""The superposition method: choose a component, then sample from it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree
from jaxmc.rng.source import Sequential, Source
from jaxmc.sample.arguments import Shape, mark_invalid, read_shape
from jaxmc.sample.keys import Sampler, hold, keys_and_bits, spend, stage_sampler
from jaxmc.sample.tower import TowerTable, tower_table


def superposition(key: Any, weights: ArrayLike, samplers: Sequence[Sampler], shape: Shape = None) -> PyTree:
    """A mixture: each point comes from ``samplers[k](key)``, with k drawn in proportion to `weights`.

    The samplers return one point each, all of one shape; it may be a pytree.

    >>> parts = [mc.sample.uniform, lambda key: mc.sample.power_law(key, 1.0)]
    >>> round(float(mc.sample.superposition(jax.random.key(0), [1, 2], parts, 10**5).mean()), 1)
    0.6
    """
    table = tower_table(weights)
    sides = read_shape(shape, {})
    n_parts = len(table.tops[0])
    if callable(samplers) or len(samplers) != n_parts or not all(map(callable, samplers)):
        raise ValueError(f"samplers is {samplers!r}; give a list of {n_parts} functions, one for each weight")
    key, source = hold(key)
    parts, n_numbers = zip(*(stage_sampler(sampler, source) for sampler in samplers), strict=True)
    shapes = [jax.tree.map(lambda leaf: str(leaf.shape), part.output[0]) for part in parts]
    if any(each != shapes[0] for each in shapes):
        raise ValueError(f"samplers return the shapes {shapes}; make them all the same")
    return spend(key, math.prod(sides), 1 + max(n_numbers), lambda source: _mix(source, table, parts, sides))


@functools.partial(jax.jit, static_argnums=3)
def _mix(source: Source, table: TowerTable, parts: tuple[Staged, ...], shape: tuple[int, ...]) -> tuple[PyTree, Any]:
    with jax.numpy_dtype_promotion("standard"):
        dtypes = jax.tree.map(lambda *leaves: jnp.result_type(*leaves), *(part.output[0] for part in parts))

    def sample(part: Staged, handle: Any) -> tuple[Any, PyTree]:
        point, rest = part(handle)
        return rest, jax.tree.map(lambda x, dtype: mark_invalid(jnp.asarray(x, dtype), table.valid), point, dtypes)

    def one_point(handle: Any, bits: tuple[jax.Array, jax.Array]) -> tuple[Any, PyTree]:
        return lax.switch(table.pick(*bits), [functools.partial(sample, part) for part in parts], handle)

    def next_point(source: Any, _: None) -> tuple[Any, PyTree]:
        return one_point(source._advance(1), source._bits(np.uint32(0), 0, 1))

    if isinstance(source, Sequential):
        rest, points = lax.scan(next_point, source, length=math.prod(shape))
    else:
        keys, bits = keys_and_bits(source, jnp.arange(math.prod(shape), dtype=np.uint32))
        rest, points = jax.vmap(one_point)(keys, bits)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), points), rest
