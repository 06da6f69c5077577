"""How operations act on arrays whose last axis runs over walkers. A rule returns None to leave one to `vmap`."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc._core.jaxprs.primitives import ELEMENTWISE
from jaxmc._core.jaxprs.walk import apply_equation, can_write_out, types_of
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import is_traced

_LONGEST_WRITTEN_SUM = 256
_LONGEST_REPEATED_SUM = 3
_LONGEST_WRITTEN_DOT = 16
_MOST_REPEATS = 15  # Beyond it XLA stores the terms by itself.


class Value(NamedTuple):
    array: Any
    is_mapped: bool


def for_every_walker(value: Value, n_walkers: int) -> jax.Array:
    """The array with a last axis of walkers, broadcast if it has none."""
    if value.is_mapped:
        return value.array
    shape = jnp.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, n_walkers), range(len(shape)))


def computed_once(values: jax.Array) -> jax.Array:
    """The same values. XLA repeats cheap arithmetic for every element that uses it, but never a division."""
    return values / lax.stop_gradient(jnp.where(jnp.isnan(values), values, 1))


def _elementwise(equation: Any, values: list[Value], n_walkers: int) -> jax.Array:
    """It needs no `vmap`, which takes several times as long to trace."""
    shape = *equation.outvars[0].aval.shape, n_walkers

    def whole(value: Value) -> jax.Array:
        array = for_every_walker(value, n_walkers)
        return lax.broadcast_in_dim(array, shape, range(len(shape) - array.ndim, len(shape)))

    return apply_equation(equation, *map(whole, values))[0]


def _broadcast(equation: Any, values: list[Value], n_walkers: int) -> jax.Array:
    shape = equation.params["shape"]
    axes = equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(values[0].array, (*shape, n_walkers), (*axes, len(shape)))


def _reshape(equation: Any, values: list[Value], n_walkers: int) -> jax.Array | None:
    if equation.params["dimensions"] is not None:
        return None
    return values[0].array.reshape(*equation.outvars[0].aval.shape, n_walkers)


def _transpose(equation: Any, values: list[Value], n_walkers: int) -> jax.Array:
    order = equation.params["permutation"]
    return lax.transpose(values[0].array, (*order, len(order)))


def _sum(equation: Any, values: list[Value], n_walkers: int) -> jax.Array | None:
    if not can_write_out(equation.outvars[0].aval.dtype):
        return None
    terms = values[0].array
    axes = tuple(equation.params["axes"])
    n_terms = math.prod(terms.shape[axis] for axis in axes)
    is_repeated = _LONGEST_REPEATED_SUM < n_terms <= _MOST_REPEATS and not for_accelerator()
    return _add_up_stored(terms, axes) if is_repeated else _add_up(terms, axes)


@functools.partial(jax.jit, static_argnums=1)
def _add_up_stored(terms: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """A CPU would repeat the formula of the terms for each one, which is soon too long for it to vectorise."""
    return unfused(functools.partial(_add_up, axes=axes), terms)


@functools.partial(jax.jit, static_argnums=1)  # Sums of one shape then share a trace.
def _add_up(total: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Short sums are written out: XLA fuses those with what they add up, and runs its own reduction far slower."""
    n_terms = 1
    for axis in sorted(axes, reverse=True):
        length = total.shape[axis]
        if 0 < length <= _LONGEST_WRITTEN_SUM and n_terms * length <= 2 * _LONGEST_WRITTEN_SUM:
            total = functools.reduce(lax.add, jnp.unstack(total, axis=axis))
            n_terms *= length
        else:
            total = lax.reduce_sum(total, (axis,))
    is_long = n_terms > _LONGEST_REPEATED_SUM and jnp.issubdtype(total.dtype, jnp.floating)
    return computed_once(total) if is_long else total


def _dot(equation: Any, values: list[Value], n_walkers: int) -> jax.Array | None:
    """A short contraction becomes a product and a sum. A long one is a matrix product, which XLA does well."""
    summed, batch = equation.params["dimension_numbers"]
    left, right, output = types_of(equation)
    lengths = [left.shape[axis] for axis in summed[0]]
    is_plain = left.dtype == right.dtype == output.dtype and can_write_out(output.dtype)
    if math.prod(lengths) > _LONGEST_WRITTEN_DOT or not is_plain:
        return None
    factors = []
    first_free = len(batch[0])
    for value, aval, own_summed, own_batch in zip(values, (left, right), summed, batch, strict=True):
        free = [axis for axis in range(aval.ndim) if axis not in (*own_summed, *own_batch)]
        ordered = lax.transpose(for_every_walker(value, n_walkers), (*own_batch, *free, *own_summed, aval.ndim))
        last_axes = range(output.ndim, output.ndim + len(lengths) + 1)
        axes = (*range(len(own_batch)), *range(first_free, first_free + len(free)), *last_axes)
        factors.append(lax.broadcast_in_dim(ordered, (*output.shape, *lengths, n_walkers), axes))
        first_free += len(free)
    return _add_up(lax.mul(*factors), tuple(range(output.ndim, output.ndim + len(lengths))))


def _concatenate(equation: Any, values: list[Value], n_walkers: int) -> jax.Array:
    return lax.concatenate([for_every_walker(value, n_walkers) for value in values], equation.params["dimension"])


def _gather(equation: Any, values: list[Value], n_walkers: int) -> jax.Array | None:
    operand, indices = values
    if indices.is_mapped:
        return None
    params = equation.params
    numbers = params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
    options = {key: params[key] for key in ("mode", "fill_value", "unique_indices", "indices_are_sorted")}
    return lax.gather(operand.array, indices.array, numbers, (*params["slice_sizes"], n_walkers), **options)


def _scatter_add(equation: Any, values: list[Value], n_walkers: int) -> jax.Array | None:
    """With known indices, each element gathers its own terms. XLA scatters one number at a time."""
    operand, indices, updates = values
    target, _, source = (atom.aval for atom in equation.invars)
    if indices.is_mapped or is_traced(indices.array) or not can_write_out(target.dtype):
        return None
    if not all(aval.ndim and aval.size for aval in types_of(equation)):
        return None
    terms = _find_terms(equation, indices.array)
    if terms.shape[-1] > _LONGEST_WRITTEN_SUM:
        return None
    places = np.unravel_index(np.maximum(terms, 0), source.shape)
    rows = for_every_walker(updates, n_walkers).at[places].get(mode="promise_in_bounds")
    is_term = (terms >= 0)[..., None]
    total = _add_up(jnp.where(is_term, rows, jnp.zeros_like(rows)), (target.ndim,))
    return lax.add(for_every_walker(operand, n_walkers), total)


def _find_terms(equation: Any, indices: Any) -> np.ndarray:
    """For each element of a scatter's result, the updates that it receives, padded with -1."""
    target, _, source = (atom.aval for atom in equation.invars)

    def scatter(updates: jax.Array) -> jax.Array:
        numbers = equation.params["dimension_numbers"]
        mode = equation.params["mode"]
        return lax.scatter_add(jnp.zeros(target.shape, np.float32), indices, updates, numbers, mode=mode)

    with jax.ensure_compile_time_eval():
        labels = np.arange(1, target.size + 1, dtype=np.float32).reshape(target.shape)
        (found,) = jax.linear_transpose(scatter, np.zeros(source.shape, np.float32))(labels)
    destinations = np.asarray(found).ravel().astype(int) - 1
    terms = list_terms(destinations, target.size)
    return terms.reshape(*target.shape, -1)


def list_terms(destinations: np.ndarray, n_sums: int) -> np.ndarray:
    """A row for each sum, with the places in `destinations` that name it, padded with -1. Negative ones name none."""
    places = np.argsort(destinations, kind="stable")[np.count_nonzero(destinations < 0) :]
    sums = destinations[places]
    columns = np.arange(len(sums)) - np.searchsorted(sums, sums)
    terms = np.full((n_sums, columns.max(initial=0) + 1), -1, np.int32)
    terms[sums, columns] = places
    return terms


RULES = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "reduce_sum": _sum,
    "dot_general": _dot,
    "concatenate": _concatenate,
    "gather": _gather,
    "scatter-add": _scatter_add,
}
