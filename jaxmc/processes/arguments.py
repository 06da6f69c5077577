"""Reads the starts, parameters and times of processes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.text import warn
from jaxmc._core.tree import default_float, is_traced, namespace

Numbers = ArrayLike | Sequence[Any]
_GAP_TOLERANCE = 0.05


def read_floats(name: str, value: Any, dtype: Any = None, domain: checks.Domain = checks.FINITE) -> Any:
    """At least one float. Without a `dtype`, an array of floats keeps its own."""
    if dtype is None and isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind == "f":
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    array = checks.real_array(name, value, domain, dtype)
    if not array.size:
        raise ValueError(f"{name} is {value!r}; use at least one number")
    return array


def fit_shape(name: str, value: Any, state: Any, domain: checks.Domain = checks.FINITE) -> Any:
    """A parameter with the shape and dtype of `state`."""
    array = read_floats(name, value, state.dtype, domain)
    try:
        return namespace(array).broadcast_to(array, state.shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}; give one number, or the shape {state.shape}") from None


def read_whole(name: str, value: Any, minimum: int = 0) -> Any:
    """Whole numbers as int32. A traced value that is not one becomes -1, for the caller to flag."""
    array = checks.as_array(value)

    def is_valid(x: Any) -> Any:
        return (x >= minimum) & (x < 2**31 - 1) & (x % 1 == 0)

    if is_traced(array):
        return jnp.where(is_valid(array), array, -1).astype(np.int32)
    with np.errstate(invalid="ignore"):
        checks.require(name, array, is_valid, f"whole numbers from {minimum} to 2**31 - 2")
    return array.astype(np.int32)


def check_times(name: str, times: Any) -> Any:
    """One time, or several in order."""
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"{name} has shape {times.shape}; give one number, or a list of at least one")
    checks.non_negative(name, times)
    if is_traced(times) or not times.ndim:
        return times
    falls = np.flatnonzero(np.diff(times) < 0)
    if falls.size:
        raise ValueError(f"{name} has {times[falls[0] + 1]!s} after {times[falls[0]]!s}; sort them in rising order")
    return times


def read_times(times: Any, dtype: Any = None) -> Any:
    array = check_times("times", read_floats("times", times, dtype or default_float()))
    if not is_traced(times, array):
        _warn_of_rounded_gaps(np.asarray(times, float).reshape(-1), np.asarray(array).reshape(-1))
    return array


def _warn_of_rounded_gaps(given: np.ndarray, times: np.ndarray) -> None:
    gaps = np.diff(given)
    changes = np.abs(np.diff(times.astype(float)) - gaps)
    for first in np.flatnonzero(changes > _GAP_TOLERANCE * np.abs(gaps))[:1]:
        warn(
            f"times has {given[first]} and {given[first + 1]}, whose gap {times.dtype} cannot hold; "
            "start the clock nearer to them, or switch on jax_enable_x64"
        )
