"""Draws from a finite distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.tree import default_float
from jaxmc.sample.alias import AliasTable
from jaxmc.sample.arguments import Shape, count_dtype, mark_invalid
from jaxmc.sample.draws import Draws
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.tower import TowerTable, tower_table

Table = AliasTable | TowerTable


def categorical(
    key: Any, weights: ArrayLike | Table, shape: Shape = None, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """Index k with a probability in proportion to ``weights[k]``. A weight of 0 is never drawn.

    `weights` is a vector, for tower sampling, or a table from `alias_table` or `tower_table`.

    >>> round(float(mc.sample.categorical(jax.random.key(0), [1.0, 0.0, 1.0], 10**5).mean()))
    1
    """
    result = count_dtype(dtype)
    law = _AS_FLOATS if result.kind == "f" else _AS_INTEGERS
    real = result if result.kind == "f" else default_float()
    return draw(key, law, (), shape, real, result, tables=(as_table(weights),))


def as_table(weights: ArrayLike | Table) -> Table:
    return weights if isinstance(weights, Table) else tower_table(weights)


def _pick(draws: Draws, table: Table) -> jax.Array:
    return table.pick(*jnp.broadcast_arrays(*draws.bits(0)))


def _pick_as_float(draws: Draws, table: Table) -> jax.Array:
    index = _pick(draws, table)
    return mark_invalid(index.astype(draws.dtype), index >= 0)


_AS_INTEGERS = Law(_pick)
_AS_FLOATS = Law(_pick_as_float)
