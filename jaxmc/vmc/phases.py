"""Takes complex logs apart, so that a real function that carries its sign in one costs no more than its size does."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.jaxprs.primitives import name_of
from jaxmc._core.jaxprs.walk import Labels, apply_equation, called_program, follow, types_of, walk
from jaxmc._core.tree import PyTree, flatten, is_traced


class _Parts(NamedTuple):
    """A complex array, of which a part that is known to be 0 is None."""

    real: Any
    imag: Any


def in_real_arithmetic(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function. Sums, products and the logs of real numbers keep their real and imaginary parts apart."""

    def apart(*arguments: PyTree) -> PyTree:
        # A new function, since JAX would keep this one's tracers.
        program, output = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        results = _evaluate(program, jax.tree.leaves(arguments))
        shapes, structure = flatten(output)
        return structure.unflatten(list(map(_joined, results, shapes)))

    return apart


def is_stepwise(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> bool:
    """Whether its argument reaches its result only through signs and comparisons, so that it has no slope."""

    def relabel(equation: Any, labels: Labels) -> Labels:
        is_continuous = any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.outvars)
        is_real_sign = name_of(equation) == "sign" and not _is_complex(equation.outvars[0].aval)
        return labels if is_continuous and not is_real_sign else Labels()

    (labels,) = follow(jax.make_jaxpr(lambda x: function(x))(x), [Labels({"moves"})], relabel)
    return not labels


def _evaluate(program: Any, inputs: Sequence[Any]) -> list[Any]:
    return walk(program, inputs, _apply, lambda constant: constant)


def _apply(equation: Any, values: list[Any]) -> list[Any]:
    name = name_of(equation)
    types = types_of(equation)
    if not any(map(_is_complex, types)):
        return apply_equation(equation, *values)
    if name == "jit":
        return _evaluate(called_program(equation), values)
    if name in _RULES and (result := _RULES[name](equation, *map(_split, values))) is not None:
        if _is_complex(types[-1]):
            return [result]
        # A zero stays known, since JAX 0.12 writes x + 0j with the parts of 0j.
        return [np.zeros(types[-1].shape, types[-1].dtype) if result.real is None else _filled(result.real, types[-1])]
    return apply_equation(equation, *map(_joined, values, types))


def _is_complex(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.complexfloating)


def _split(value: Any) -> _Parts:
    if isinstance(value, _Parts):
        return value
    if not jnp.iscomplexobj(value):
        return _Parts(value, None)
    if is_traced(value):
        return _Parts(lax.real(value), lax.imag(value))
    known = np.asarray(value)
    return _Parts(_unless_zero(known.real), _unless_zero(known.imag))


def _unless_zero(part: Any) -> Any:
    return part if part is None or is_traced(part) or np.any(part) else None


def _filled(part: Any, aval: Any) -> jax.Array:
    """A part, with the shape and the precision of `aval`."""
    dtype = np.zeros((), aval.dtype).real.dtype
    return jnp.broadcast_to(jnp.asarray(0 if part is None else part, dtype), aval.shape)


def _joined(value: Any, aval: Any) -> Any:
    return lax.complex(*(_filled(part, aval) for part in value)) if isinstance(value, _Parts) else value


def _on_each(function: Callable[[jax.Array], jax.Array], parts: _Parts, aval: Any) -> _Parts:
    return _Parts(*(None if part is None else function(_filled(part, aval)) for part in parts))


def _plus(one: Any, other: Any) -> Any:
    return other if one is None else one if other is None else one + other


def _times(one: Any, other: Any) -> Any:
    return None if one is None or other is None else one * other


def _minus(part: Any) -> Any:
    return None if part is None else -part


def _add(equation: Any, one: _Parts, other: _Parts) -> _Parts:
    return _Parts(*map(_plus, one, other))


def _multiply(equation: Any, one: _Parts, other: _Parts) -> _Parts:
    real = _plus(_times(one.real, other.real), _minus(_times(one.imag, other.imag)))
    return _Parts(real, _plus(_times(one.real, other.imag), _times(one.imag, other.real)))


def _convert(equation: Any, parts: _Parts) -> _Parts | None:
    result = equation.outvars[0].aval
    return _on_each(jnp.asarray, parts, result) if _is_complex(result) else None


def _sum(equation: Any, parts: _Parts) -> _Parts:
    return _on_each(functools.partial(jnp.sum, axis=equation.params["axes"]), parts, equation.invars[0].aval)


def _log(equation: Any, parts: _Parts) -> _Parts | None:
    if parts.imag is not None:
        return None
    real = _filled(parts.real, equation.outvars[0].aval)
    return _Parts(jnp.log(jnp.abs(real)), jnp.where(real < 0, np.pi, 0).astype(real.dtype))


_RULES: dict[str | None, Callable[..., _Parts | None]] = {
    "complex": lambda equation, real, imag: _Parts(real.real, _unless_zero(imag.real)),
    "real": lambda equation, parts: _Parts(parts.real, None),
    "imag": lambda equation, parts: _Parts(parts.imag, None),
    "convert_element_type": _convert,
    "add": _add,
    "sub": lambda equation, one, other: _add(equation, one, _Parts(*map(_minus, other))),
    "mul": _multiply,
    "reduce_sum": _sum,
    "log": _log,
}
