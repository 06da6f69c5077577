"""Argument checks whose messages start with the argument's name, then give the value and the fix."""

import difflib
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxmc._tree import is_traced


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
    require(name, value, np.isfinite, "a finite number")


def positive(name: str, value: Any) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x > 0), "a finite number above 0")


def non_negative(name: str, value: Any) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x >= 0), "a finite number of at least 0")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of `options`; the error suggests the nearest."""
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value), list(options), n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"{name} is {value!r}{hint}; use one of {', '.join(options)}")
