"""Argument checks whose messages start with the argument's name, then give the value and the fix."""

import difflib
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._core.tree import PyTree, as_inexact, default_float, is_traced


class Domain(NamedTuple):
    """The values that an argument may take. `holds` uses only operators, so it serves NumPy and JAX alike."""

    holds: Callable[[Any], Any]
    fix: str


FINITE = Domain(lambda x: abs(x) < math.inf, "a finite number")
POSITIVE = Domain(lambda x: (x > 0) & (x < math.inf), "a finite number above 0")
NON_NEGATIVE = Domain(lambda x: (x >= 0) & (x < math.inf), "a finite number of at least 0")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "a probability from 0 to 1")


def count(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """A whole number known before tracing; ``1e6`` is one."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it fixes the program's shape; pass a Python integer or mark it static")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0 or number < minimum:
        raise ValueError(f"{name} is {value!r}; use a whole number of at least {minimum}")
    whole = int(number)  # type: ignore[call-overload]
    if maximum is not None and whole > maximum:
        raise ValueError(f"{name} is {value!r}; use at most {maximum:,}")
    return whole


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], fix: str) -> None:
    """Refuse known values for which `holds` is false. Traced values pass, and the caller must flag them."""
    if is_traced(value):
        return
    values = np.asarray(value)
    if values.dtype.kind in "OSU":
        raise TypeError(f"{name} is {value!r}; use {fix}")
    bad = ~np.asarray(holds(values))
    if bad.any():
        raise ValueError(f"{name} {'has' if values.size > 1 else 'is'} {values[bad].flat[0]!s}; use {fix}")


def finite(name: str, value: Any) -> None:
    require(name, value, *FINITE)


def positive(name: str, value: Any) -> None:
    require(name, value, *POSITIVE)


def non_negative(name: str, value: Any) -> None:
    require(name, value, *NON_NEGATIVE)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of `options`; the error suggests the nearest."""
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value), list(options), n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"{name} is {value!r}{hint}; use one of {', '.join(options)}")


def function(name: str, value: Any, example: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {value!r}; pass a function, such as {example}")


def scalar(name: str, value: Any) -> None:
    if shape := np.shape(value):
        raise ValueError(f"{name} has shape {shape}; give one number, and use jax.vmap or a loop for many")


def as_array(value: Any) -> Any:
    """Known values stay in NumPy, where checking them compiles nothing."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def real_array(name: str, value: Any, domain: Domain | None = FINITE, dtype: DTypeLike | None = None) -> Any:
    """An array of `dtype`, or of the default float, that lies in `domain` before and after rounding."""
    array = as_array(value)
    if array.dtype.kind in "OSU":
        raise TypeError(f"{name} is {value!r}; use {domain.fix if domain else 'numbers or arrays'}")
    if array.dtype.kind == "c":
        raise ComplexError(f"{name} is complex; give the real and imaginary parts as separate real numbers")
    with np.errstate(over="ignore"):
        rounded = array.astype(default_float() if dtype is None else dtype)
    if domain is not None:
        require(name, array, *domain)
        require(f"{name} in {rounded.dtype}", rounded, domain.holds, f"{domain.fix}, in other units or with x64")
    return rounded


class ComplexError(TypeError, ValueError):
    """Complex numbers where real ones belong. Programs catch this under either name."""


def one_number(name: str, returned: Any) -> jax.Array:
    """What a user's function returned, as one real number."""
    if not isinstance(returned, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(f"{name} returned {type(returned).__name__}; return one number")
    value = as_inexact(returned)
    if value.size != 1:
        raise ValueError(f"{name} returned shape {value.shape}; return one number for one point, such as a sum")
    if jnp.iscomplexobj(value):
        raise ComplexError(f"{name} returned a complex number; return a real one")
    return value.reshape(())


def is_number_list(node: Any) -> bool:
    """Whether this part of a pytree is meant as one array."""
    return isinstance(node, list) and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))


def floats_in_place(name: str, value: Any) -> Any:
    """An array of the default float that stays where it is, on devices or on the host. Its values are not read."""
    if isinstance(value, jax.Array) and not jnp.issubdtype(value.dtype, jnp.complexfloating):
        return jnp.asarray(value, default_float())
    return real_array(name, value, domain=None)


def stacked(name: str, tree: PyTree, row: str, *, nested: bool = True, in_place: bool = False) -> PyTree:
    """Arrays that share a leading axis, each entry of which is a `row`. A list of numbers is one array.

    So is a list of such lists, unless `nested` is false. With `in_place`, NumPy's arrays stay on the host.
    """

    def is_one_array(node: Any) -> bool:
        return is_number_list(node) and (nested or jax.tree_util.all_leaves(node))

    def convert(node: Any) -> Any:
        if in_place and type(node) is np.ndarray and node.dtype.kind in "biufc":
            return node.astype(jax.dtypes.canonicalize_dtype(node.dtype), copy=False)
        return jnp.asarray(node)

    arrays = jax.tree.map(convert, tree, is_leaf=is_one_array)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or lengths == {0}:
        written = ", ".join(map(str, shapes)) or None
        raise ValueError(f"{name} has shape {written}; give every array the same leading axis of at least one {row}")
    return arrays
