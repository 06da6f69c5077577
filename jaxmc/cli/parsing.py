"""Counts, lists and shapes as people type them. Each error names the option, the value and the fix."""

import contextlib
import decimal
import math
import re
from collections.abc import Iterator, Mapping
from typing import Literal, TypeVar, cast

from jaxmc._core.text import warn

Name = TypeVar("Name", bound=str | None)
_LONGEST_RANGE = 100_000


def integer(option: str, text: str, *, minimum: int | None = None) -> int:
    """``1000000``, ``1_000_000`` or ``1e6``, exactly, however large."""
    with contextlib.suppress(decimal.InvalidOperation):
        value = decimal.Decimal(text)
        if (
            value.is_finite()
            and value.adjusted() < 100
            and value == int(value)
            and (minimum is None or value >= minimum)
        ):
            return int(value)
    bound = "" if minimum is None else f" of at least {minimum}"
    raise ValueError(f"{option} is {text!r}; use a whole number{bound}, such as 1000 or 1e6")


def count(option: str, text: str) -> int:
    return integer(option, text, minimum=1)


def warmup(option: str, text: str) -> int | Literal["auto"]:
    try:
        return "auto" if name(text) == "auto" else integer(option, text, minimum=0)
    except ValueError as error:
        raise ValueError(f"{error}, or auto") from None


def number(option: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ValueError(f"{option} is {text!r}; use a finite number, such as 2.5")


def numbers(option: str, text: str) -> list[float]:
    """Numbers and ranges, ``start:stop:count``, between commas."""
    try:
        items = [[number(option, part) for part in item.split(":")] for item in text.split(",")]
    except ValueError:
        items = [[]]
    if any(len(item) not in (1, 3) for item in items):
        raise ValueError(f"{option} is {text!r}; use finite numbers as a,b,c or as start:stop:count")
    return [value for item in items for value in (item if len(item) == 1 else _range(option, text, *item))]


def _range(option: str, text: str, start: float, stop: float, length: float) -> list[float]:
    span = stop - start
    n_steps = abs(span / length) if length else 0
    as_step = (
        f"; for steps of {abs(length):g} write {start:g}:{stop:g}:{round(n_steps) + 1}" if 1 <= n_steps < 1e9 else ""
    )
    if length > _LONGEST_RANGE:
        raise ValueError(f"{option} is {text!r}, a range of {length:,.0f} values; use at most {_LONGEST_RANGE:,}")
    if length < 1 or not length.is_integer():
        raise ValueError(f"{option} is {text!r}, but start:stop:count ends in a whole count and not a step{as_step}")
    if length == 1 and span:
        warn(f"{option} is {text!r}, which gives {start:g} alone, since start:stop:count ends in a count{as_step}")
    # Rounding makes 1.5:3.5:21 hold the same 1.8 that a user would type.
    return [float(f"{start + span * i / max(length - 1, 1):.12g}") for i in range(int(length))]


def name(text: Name) -> Name:
    """The name of a system or a method, in any letter case."""
    return cast(Name, text.lower() if isinstance(text, str) else text)


def shape(option: str, text: str) -> tuple[int, ...]:
    """``32x32`` or ``32,32``, or ``20`` for a ring."""
    try:
        return tuple(count(option, side) for side in re.split("[,xX\N{MULTIPLICATION SIGN}]", text))
    except ValueError:
        raise ValueError(
            f"{option} is {text!r}; use whole sides joined by x, such as 32x32, or 20 for a ring"
        ) from None


@contextlib.contextmanager
def naming_options(renamed: Mapping[str, str]) -> Iterator[None]:
    """The library's errors start with a Python argument; make them start with the option that fed it."""
    try:
        yield
    except ValueError as error:
        argument, _, rest = str(error).partition(" ")
        if argument not in renamed:
            raise
        raise ValueError(f"{renamed[argument]} {rest}") from error
