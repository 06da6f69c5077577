"""Checks on the shape, the dtype and the parameters of a sampler."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._core import checks
from jaxmc._core.checks import Domain
from jaxmc._core.tree import default_float, is_traced
from jaxmc.rng.source import SECTION

Shape: TypeAlias = int | Sequence[int] | None


class Counts(Domain):
    """A domain of whole numbers, which must not be rounded to floats."""


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(int)


def read_parameter(name: str, value: Any, domain: Domain, dtype: DTypeLike) -> Any:
    """An array of `dtype`, checked after rounding to it. Counts given as integers stay integers."""
    # Not before rounding, which mends such a probability as 1 + 2e-16.
    array = checks.real_array(name, value, None, dtype)
    if not isinstance(domain, Counts):
        checks.require(name, array, *domain)
        return array
    counts = checks.as_array(value)
    checks.require(name, counts, *domain)
    is_whole = not is_traced(counts) or counts.dtype.kind in "iu"
    return counts.astype(default_int()) if is_whole else array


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
    if returned is None:
        raise ValueError(f"{name} returned None; return one real number for one point")
    return checks.one_number(name, jnp.asarray(returned)).astype(default_float())


def require_together(name: str, value: Any, holds: Callable[..., Any], values: tuple[Any, ...], fix: str) -> None:
    """Refuse a `value` for which ``holds(*values)``, a condition on several parameters, is known to be false."""
    if not is_traced(values):
        held = holds(*map(np.asarray, values))
        checks.require(name, np.broadcast_to(value, np.shape(held)), lambda _: held, fix)


def mark_invalid(values: jax.Array, valid: jax.Array) -> jax.Array:
    """NaN where `valid` is false. Integers have no NaN and get -1; booleans get False."""
    mark = {"b": False, "i": -1, "u": -1}.get(values.dtype.kind, np.nan)
    return jnp.where(valid, values, np.array(mark).astype(values.dtype))
