"""A value, its standard error, and the reasons not to trust them."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.points import Points, Tabular
from jaxmc._core.text import warn
from jaxmc._core.tree import PyTree, as_inexact, holds_numbers, is_traced, namespace, path_name, struct
from jaxmc.stats.arithmetic import Arithmetic
from jaxmc.stats.flags import ADVICE, Flag, flag_if
from jaxmc.stats.student import student_quantile


class DoubtfulResultWarning(UserWarning):
    """Warns, outside `jit`, that a result carries a flag.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mc.stats.DoubtfulResultWarning)  # Flags now raise.
    """


@struct
class Estimate(Arithmetic, Tabular):
    """A Monte Carlo answer. It is a pytree, and may hold an array of answers, which index like one.

    Arithmetic with exact numbers, and NumPy's smooth functions such as `np.log`, keep the error and the flags right.
    Two estimates combine through their run's `derive` or, if they are independent, through `stats.propagate`.

    Attributes:
        value: The estimate.
        error: One standard error.
        ess: The number of independent samples that would give this error.
        dof: The degrees of freedom of the error, which widen `interval` when they are few.
        flag_bits: The `Flag`s of each element, as data that survives `jit`.

    >>> print(mc.Estimate(2.476451, 0.00012))
    2.47645(12)
    >>> 1 / mc.Estimate(2.0, 0.01) ** 2
    0.2500(25)
    """

    value: Any
    error: Any
    ess: Any = math.nan
    dof: Any = math.inf
    flag_bits: Any = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `value`."""
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        """That of `value`. By it pandas tells a single estimate from a list of them."""
        return len(self.shape)

    @property
    def ok(self) -> jax.Array:
        """Whether each element is free of flags."""
        xp: Any = jnp if is_traced(self) else np
        return xp.broadcast_to(xp.asarray(self.flag_bits) == 0, np.shape(self.value))

    @property
    def flags(self) -> tuple[str, ...]:
        """The names of the flags on any element. Under `jit`, use `ok` or `flag_bits`."""
        return tuple(str(flag.name).lower() for flag in _raised(self))

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The ends of the two-sided Student interval.

        >>> [round(float(end), 2) for end in mc.Estimate(0.0, 1.0).interval(0.95)]
        [-1.96, 1.96]
        """
        checks.require("level", level, lambda x: (x > 0) & (x < 1), "a probability between 0 and 1, such as 0.95")
        return _interval(self, level)

    def __getitem__(self, index: Any) -> "Estimate":
        arrays: Any = jnp if is_traced(self, index) else np
        return jax.tree.map(lambda leaf: arrays.broadcast_to(leaf, np.shape(self.value))[index], self)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[i] for i in range(len(self)))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single estimate has no len(), and cannot be iterated over; its shape is ()")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True  # As for any object, so that `if run.swap_rates:` asks whether there are any.

    def _through(self, function: Callable[..., Any], *exact: Any) -> "Estimate":
        from jaxmc.stats.propagation import propagate

        return propagate(function, self, *exact)

    def _changed(self, value: Any, error: Any) -> "Estimate":
        return make_estimate(namespace(value).asarray(value), error, self.ess, self.dof, self.flag_bits)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if is_traced(self):
            return f"Estimate(traced, shape={jnp.shape(self.value)})"
        if not holds_numbers(self) or any(field is None for field in self._fields()):
            return f"Estimate{self._fields()}"
        values, errors = np.broadcast_arrays(self.value, self.error)
        text = np.array2string(
            np.arange(values.size).reshape(values.shape),
            formatter={"int": lambda i: concise(values.flat[i].item(), errors.flat[i].item())},
        )
        return f"{text} [{', '.join(self.flags)}]" if self.flags else text

    __repr__ = __str__

    def __format__(self, specification: str) -> str:
        if specification[-1:].lower() in ("e", "f", "g", "%"):
            return f"{float(self.value):{specification}} +- {float(self.error):{specification}}"
        return format(str(self), specification)

    def _points(self) -> Points:
        return Points(self.shape, {"estimate": self})

    def _plain(self) -> dict[str, np.ndarray]:
        """What a table holds of each element."""
        value, error, bits = np.broadcast_arrays(self.value, self.error, self.flag_bits)
        kinds, places = np.unique(bits, return_inverse=True)
        names = np.array([" ".join(Estimate(0, 0, flag_bits=kind).flags) for kind in kinds], str)
        return {"value": value, "error": error, "flags": np.asarray(names[places])}

    def _fields(self) -> tuple[Any, ...]:
        return self.value, self.error, self.ess, self.dof, self.flag_bits


@jax.jit
def _interval(estimate: Estimate, level: float) -> tuple[jax.Array, jax.Array]:
    error = as_inexact(estimate.error)
    half_width = error * student_quantile((1 - level) / 2, jnp.asarray(estimate.dof, error.dtype))
    return estimate.value - half_width, estimate.value + half_width


def concise(value: float, error: float) -> str:
    """Write two digits of the error in brackets, in units of the value's last digit."""
    if isinstance(value, complex) or not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.7g}({error:.2g})"
    last_digit = int(f"{error:.1e}".split("e")[1]) - 1
    digits = round(error / 10.0**last_digit)
    exponent = math.floor(math.log10(max(abs(value), digits * 10.0**last_digit)))
    if last_digit <= 0 and exponent >= -4:
        return f"{value:z.{-last_digit}f}({digits / 10 if last_digit == -1 else digits})"
    return f"{value / 10.0**exponent:z.{exponent - last_digit}f}({digits})e{exponent:+03d}"


def is_estimate(node: Any) -> bool:
    return isinstance(node, Estimate)


def make_estimate(value: jax.Array, error: jax.Array, ess: Any, dof: Any, flag_bits: Any = 0) -> Estimate:
    """An `Estimate` whose fields share one shape, whose error is no finer than its dtype, and which flags NaN."""
    xp = namespace(value, error, ess, dof, flag_bits)
    floor = xp.abs(value) * (float(jnp.finfo(value.dtype).eps) / 2)
    error = xp.maximum(xp.full(value.shape, error, floor.dtype), floor)
    fields = error, xp.full(value.shape, ess, error.dtype), xp.full(value.shape, dof, error.dtype)
    bits = xp.full(value.shape, flag_bits, np.uint32) | flag_if(~xp.isfinite(value), Flag.NON_FINITE)
    error, ess, dof = fields if xp is np else jax.lax.stop_gradient(fields)
    return Estimate(value, error, ess, dof, bits)


def with_flags(estimates: PyTree, flag_bits: Any) -> PyTree:
    """Add flags to every `Estimate` of a pytree. The bits line up with each value's leading axes."""

    def add(estimate: Estimate) -> Estimate:
        bits = namespace(flag_bits).asarray(flag_bits, np.uint32)
        bits = bits.reshape(bits.shape + (1,) * (jnp.ndim(estimate.value) - bits.ndim))
        return dataclasses.replace(estimate, flag_bits=estimate.flag_bits | bits)

    return jax.tree.map(add, estimates, is_leaf=is_estimate)


def any_flag(estimates: PyTree, flags: Flag) -> jax.Array:
    """Whether any element of any `Estimate` in a pytree has one of these flags."""
    leaves = jax.tree.leaves(estimates, is_leaf=is_estimate)
    raised = [(estimate.flag_bits & np.uint32(flags) != 0).any() for estimate in leaves]
    return namespace(leaves).array(raised).any()


def warn_if_flagged(estimates: PyTree, name: str = "", advice: Mapping[Flag, str] | None = None) -> None:
    """Warn once for each flag on the `Estimate`s of a pytree. Traced ones stay silent: their flags are data."""
    affected: dict[Flag, list[str]] = {}
    for path, estimate in jax.tree.leaves_with_path(estimates, is_leaf=is_estimate):
        if is_estimate(estimate) and not is_traced(estimate.flag_bits):
            label = ".".join(filter(None, [name, path_name(path)]))
            for flag in _raised(estimate):
                affected.setdefault(flag, []).append(label or "result")
    for flag, labels in affected.items():
        message = f"{', '.join(labels)}: {str(flag.name).lower()}: {({**ADVICE, **(advice or {})})[flag]}"
        warn(message, DoubtfulResultWarning)


def _raised(estimate: Estimate) -> list[Flag]:
    bits = int(np.bitwise_or.reduce(np.asarray(estimate.flag_bits, np.uint32), axis=None))
    return [flag for flag in Flag if bits & flag]
