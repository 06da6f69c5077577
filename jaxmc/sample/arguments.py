"""Checks on the shape, the dtype and the parameters of a sampler."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._core import checks
from jaxmc._core.tree import default_float, is_traced
from jaxmc.rng.source import SECTION

Shape: TypeAlias = int | Sequence[int] | None


class Domain(NamedTuple):
    """The values that a parameter may take. `holds` uses only operators, so it serves NumPy and JAX alike."""

    holds: Callable[[Any], Any]
    fix: str
    is_count: bool = False


FINITE = Domain(lambda x: abs(x) < math.inf, "a finite number")
POSITIVE = Domain(lambda x: (x > 0) & (x < math.inf), "a finite number above 0")
NON_NEGATIVE = Domain(lambda x: (x >= 0) & (x < math.inf), "a finite number of at least 0")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "a probability from 0 to 1")


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(int)


def read_parameter(name: str, value: Any, domain: Domain, dtype: DTypeLike) -> Any:
    """An array of `dtype`, checked after rounding to it. Counts given as integers stay integers."""
    traced = is_traced(value)
    array = jnp.asarray(value) if traced else np.asarray(value)
    if array.dtype.kind in "OSUc":
        raise TypeError(f"{name} is {value!r}; use {domain.fix}")
    if domain.is_count:
        checks.require(name, array, domain.holds, domain.fix)
        if not traced or array.dtype.kind in "iu":
            return array.astype(default_int())
    with np.errstate(over="ignore"):
        array = array.astype(dtype)
    checks.require(name, array, domain.holds, domain.fix)
    return array


def read_shape(shape: Shape, parameters: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape of the result: the one given, to which the parameters' shapes must broadcast, or else theirs."""
    sides = None
    if shape is not None:
        given: Any = shape if isinstance(shape, tuple | list) else (shape,)
        sides = tuple(checks.count("shape", side, minimum=0) for side in given)
    joint = sides or ()
    for name, own in parameters.items():
        fits = all(a == b or 1 in (a, b) for a, b in zip(joint[::-1], own[::-1], strict=False))
        if not fits or (sides is not None and np.broadcast_shapes(sides, own) != sides):
            raise ValueError(f"{name} has shape {own}; give one that broadcasts to {joint}")
        joint = np.broadcast_shapes(joint, own)
    if math.prod(joint) >= SECTION:
        raise ValueError(f"shape is {joint}; draw fewer than 2**32 values in one call")
    return joint


def float_dtype(dtype: DTypeLike | None) -> np.dtype:
    """float32 or float64; by default, the widest that JAX has switched on."""
    if dtype is None or dtype is float:
        return default_float()
    if np.dtype(dtype) not in (np.dtype(np.float32), default_float()):
        raise ValueError(f"dtype is {np.dtype(dtype)}; use float32, or float64 with jax_enable_x64")
    return np.dtype(dtype)


def count_dtype(dtype: DTypeLike | None) -> np.dtype:
    """JAX's default integer, which holds every count that the samplers allow, or a float."""
    if dtype is None or dtype is int or np.dtype(dtype) == default_int():
        return default_int()
    if np.dtype(dtype).kind != "f":
        raise ValueError(f"dtype is {np.dtype(dtype)}; use {default_int()} or a float, and cast afterwards")
    return float_dtype(dtype)


def as_number(name: str, returned: Any) -> jax.Array:
    """What a user's density or CDF returned, as one real number."""
    value = None if returned is None else jnp.asarray(returned)
    if value is None or value.size != 1 or jnp.iscomplexobj(value):
        found = None if value is None else f"shape {value.shape} and type {value.dtype}"
        raise ValueError(f"{name} returned {found}; return one real number for one point")
    return value.reshape(()).astype(default_float())


def mark_invalid(values: jax.Array, valid: jax.Array) -> jax.Array:
    """NaN where `valid` is false. Integers have no NaN and get -1; booleans get False."""
    mark = False if values.dtype == bool else -1 if jnp.issubdtype(values.dtype, jnp.integer) else np.nan
    return jnp.where(valid, values, np.array(mark).astype(values.dtype))
