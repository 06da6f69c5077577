"""Counts, lists and shapes as people type them. Each error names the option, the value and the fix."""

import contextlib
import decimal
import math
import re
from collections.abc import Iterator, Mapping
from typing import Literal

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
        return "auto" if text == "auto" else integer(option, text, minimum=0)
    except ValueError as error:
        raise ValueError(f"{error}, or auto") from None


def number(option: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ValueError(f"{option} is {text!r}; use a finite number, such as 2.5")


def numbers(option: str, text: str) -> list[float]:
    """``a,b,c`` or ``start:stop:count``."""
    with contextlib.suppress(ValueError):
        if ":" not in text:
            return [number(option, item) for item in text.split(",")]
        first, last, length = text.split(":")
        start = number(option, first)
        span = number(option, last) - start
        n_values = count(option, length)
        if n_values <= _LONGEST_RANGE:
            values = (start + span * i / max(n_values - 1, 1) for i in range(n_values))
            # Rounding makes 1.5:3.5:21 hold the same 1.8 that a user would type.
            return [float(f"{value:.12g}") for value in values]
    raise ValueError(f"{option} is {text!r}; use finite numbers as a,b,c or as start:stop:count")


def shape(option: str, text: str) -> tuple[int, ...]:
    """``32x32``, or ``20`` for a ring."""
    try:
        return tuple(count(option, side) for side in re.split("[xX\N{MULTIPLICATION SIGN}]", text))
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
        name, _, rest = str(error).partition(" ")
        if name not in renamed:
            raise
        raise ValueError(f"{renamed[name]} {rest}") from error
