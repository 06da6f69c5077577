"""What Python's operators and NumPy's functions do to an estimate, and what they refuse."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

_SMOOTH = {
    *("absolute", "sqrt", "cbrt", "square", "reciprocal", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("fabs", "deg2rad", "rad2deg", "radians", "degrees"),
}
_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "power": "pow"}
_SIGNS: dict[str, Callable[[Any], Any]] = {"negative": operator.neg, "positive": operator.pos}
# They combine or compare the elements of an array, or ask whether each is zero.
_REFUSED_FUNCTIONS = {
    *("mean", "average", "median", "sum", "prod", "cumsum", "cumprod", "std", "var", "min", "max", "amin", "amax"),
    *("argmin", "argmax", "argsort", "sort", "diff", "dot", "quantile", "percentile", "ptp", "unique", "trace"),
    *("all", "any", "nonzero", "flatnonzero", "count_nonzero", "argwhere", "gradient", "trapezoid", "norm"),
}


class Arithmetic:
    """The operators of `Estimate`. The other operand must be exact."""

    value: Any
    error: Any

    def _changed(self, value: Any, error: Any) -> Any:
        """The same estimate with this value and error."""
        raise NotImplementedError

    def _through(self, function: Callable[..., Any], *exact: Any) -> Any:
        """The estimate of ``function(self, *exact)``."""
        raise NotImplementedError

    def __add__(self, shift: Any) -> Any:
        return self._changed(self.value + _exact(shift, "+"), self.error)

    def __sub__(self, shift: Any) -> Any:
        return self._changed(self.value - _exact(shift, "-"), self.error)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, factor: Any) -> Any:
        return self._changed(self.value * _exact(factor, "*"), self.error * abs(factor))

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / _exact(divisor, "/"))

    def __rtruediv__(self, dividend: Any) -> Any:
        return self._through(jnp.reciprocal) * dividend

    def __pow__(self, exponent: Any) -> Any:
        return self._through(_power, _exact(exponent, "**"))

    def __rpow__(self, base: Any) -> Any:
        return self._through(lambda exponent, base: base.astype(exponent.dtype) ** exponent, base)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return self._through(jnp.abs)

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__":
            _refuse_array(f"{name}.{method}")
        if keywords:
            raise TypeError(f"numpy.{name} of an estimate takes no {', '.join(keywords)}; write x = x + y, not x += y")
        if name in _SMOOTH:
            return self._through(getattr(jnp, name))
        if name in _SIGNS:
            return _SIGNS[name](self)
        if name in _OPERATORS and inputs[0] is self:
            return getattr(self, f"__{_OPERATORS[name]}__")(inputs[1])
        if name in _OPERATORS:
            return getattr(self, f"__r{_OPERATORS[name]}__")(inputs[0])
        if name in ("equal", "not_equal"):
            return (inputs[0] is inputs[1]) == (name == "equal")
        raise TypeError(f"numpy.{name} got an estimate; apply it to the .value, or use stats.propagate if it is smooth")

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if np.ndim(self.value) and function.__name__.removeprefix("nan") in _REFUSED_FUNCTIONS:
            _refuse_array(function.__name__)
        return np.empty(0).__array_function__(function, (np.ndarray,), arguments, keywords)


def _power(base: Any, exponent: Any) -> Any:
    return base ** exponent.astype(base.dtype)


def _exact(operand: Any, symbol: str) -> Any:
    first = next(operand.flat, None) if isinstance(operand, np.ndarray) else operand
    if isinstance(first, Arithmetic):
        raise TypeError(
            f"a {symbol} b of two estimates has no error bar until it is known how they are correlated. If they come "
            "from one run, use its derive(lambda mean, variance: ...); if from runs with different keys, use "
            f"mc.stats.propagate(lambda a, b: a {symbol} b, a, b)"
        )
    return operand


def _refuse_array(name: str) -> NoReturn:
    raise TypeError(
        f"numpy.{name} got an array of estimates, whose errors may be correlated; apply it to their .value, or "
        "within the run's derive to get an error too; stats.propagate combines independent ones"
    )
