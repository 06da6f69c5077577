"""What the ensemble needs to know of a process, and the checks that all processes share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, default_float, is_traced, namespace
from jaxmc.rng.stream import Stream

Numbers = ArrayLike | Sequence[Any]
# The index of a requested time, the time before it, and the time itself.
Leg = tuple[jax.Array, jax.Array, jax.Array]


class Model:
    """A process that moves a batch of paths at once. A subclass is a `struct`; the path axis of a state comes last.

    `paths` holds each lane's number in the whole ensemble. Every draw is addressed by it, so that a path is the
    same in whatever batch it runs.
    """

    def leg_nanoseconds(self, times: Any) -> float:
        """A rough cost of one leg of one path, which sets how often progress is reported."""
        return 2e4 / times.size

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        """The state at time 0."""
        raise NotImplementedError

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        """The state at the end of a leg, from that at its beginning."""
        raise NotImplementedError

    def read(self, state: PyTree) -> PyTree:
        """The part of the state that users see."""
        return state

    def flags(self, state: PyTree) -> jax.Array:
        """Flag bits for each path, or for all. `NON_FINITE` turns the estimates into NaN."""
        return jnp.zeros((), np.uint32)


def repeat_for(paths: jax.Array, tree: PyTree) -> PyTree:
    """A copy of every leaf for each path."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, len(paths))), tree)


def over_paths(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the last axis, the only one that a CPU vectorises."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def read_floats(name: str, value: Any, dtype: Any = None) -> Any:
    """Finite floats. Known values stay in NumPy, where checking them compiles nothing."""
    array = _as_array(value)
    checks.finite(name, array)
    if array.dtype.kind == "c" or not array.size:
        raise ValueError(f"{name} is {value!r}; use at least one number, and only real ones")
    keeps_type = isinstance(value, jax.Array | np.ndarray | np.generic) and array.dtype.kind == "f"
    return array.astype(dtype or (jax.dtypes.canonicalize_dtype(array.dtype) if keeps_type else default_float()))


def fit_shape(name: str, value: Any, state: Any) -> Any:
    """A parameter with the shape and dtype of `state`."""
    array = read_floats(name, value, state.dtype)
    try:
        return namespace(array).broadcast_to(array, state.shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}; give one number, or the shape {state.shape}") from None


def read_whole(name: str, value: Any, minimum: int = 0) -> Any:
    """Whole numbers as int32. A traced value that is not one becomes -1, for the caller to flag."""
    array = _as_array(value)

    def is_valid(x: Any) -> Any:
        return (x >= minimum) & (x < 2**31 - 1) & (x % 1 == 0)

    with np.errstate(invalid="ignore"):
        checks.require(name, array, is_valid, f"whole numbers from {minimum} to 2**31 - 2")
    return jnp.where(is_valid(array), array, -1).astype(np.int32) if is_traced(array) else array.astype(np.int32)


def check_times(name: str, times: Any) -> Any:
    """One time, or several in order."""
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"{name} has shape {times.shape}; give one number, or a list of at least one")
    checks.non_negative(name, times)
    if not is_traced(times) and times.ndim and (falls := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(f"{name} has {times[falls[0] + 1]!s} after {times[falls[0]]!s}; sort them in rising order")
    return times


def read_times(times: Any, dtype: Any = None) -> Any:
    return check_times("times", read_floats("times", times, dtype or default_float()))


def require_function(name: str, value: Any, example: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {value!r}; pass a function, such as {example}")


def require_scalar(name: str, value: Any) -> None:
    if value.shape:
        raise ValueError(f"{name} has shape {value.shape}; give one number, and use jax.vmap for many")


def _as_array(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)
