"""Rewrites a function of a short vector as arithmetic on its separate coordinates.

Under `vmap`, a sum over the coordinates of a point is a reduction, and on a CPU that ends a fused loop: every point
goes through memory, and every random number is hashed twice. Written out as x0 + x1 + ..., the generator and the
function compile to one vectorised loop.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxmc._core.tree import PyTree, flatten
from jaxmc.integration.trigonometry import sine

_ELEMENTWISE = {
    *("abs", "add", "add_any", "ceil", "clamp", "div", "floor", "max", "min", "mul", "neg", "rem", "round", "sign"),
    *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cos", "cosh", "sin", "sinh", "tan", "tanh"),
    *("erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "lgamma", "log", "log1p", "logistic"),
    *("integer_pow", "pow", "rsqrt", "sqrt", "square", "sub", "convert_element_type", "copy", "stop_gradient"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n", "xor"),
}
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_MOST_SINES = 16  # Each is dozens of operations to compile.
_sine = jax.jit(sine, static_argnums=1)


class CannotUnroll(Exception):
    """The function does something to a vector that has no rule here, or would take too long to compile."""


def call_unrolled(function: Callable[[jax.Array], PyTree], *coordinates: jax.Array) -> PyTree:
    """``function(jnp.stack(coordinates))``, without the stack."""
    point = jax.ShapeDtypeStruct((len(coordinates),), coordinates[0].dtype)
    closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(point)
    outputs = _interpret(closed, [_Split(_pack(coordinates, point.shape))])
    return flatten(shapes)[1].unflatten([_whole(output) for output in outputs])


class _Split:
    """An array that depends on the point, as a NumPy array of JAX scalars."""

    def __init__(self, scalars: np.ndarray) -> None:
        self.scalars = scalars


def _pack(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _scalars(value: Any) -> np.ndarray:
    if isinstance(value, _Split):
        return value.scalars
    shape = np.shape(value)
    return _pack([value[index] for index in np.ndindex(shape)] if shape else [value], shape)


def _whole(value: Any) -> Any:
    if not isinstance(value, _Split):
        return value
    scalars = value.scalars
    return jax.numpy.stack(list(scalars.flat)).reshape(scalars.shape) if scalars.shape else scalars.item()


def _interpret(closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _evaluate(equation, [read(atom) for atom in equation.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _evaluate(equation: Any, inputs: list[Any]) -> list[Any]:
    split = [value for value in inputs if isinstance(value, _Split)]
    if not split:
        return _bind(equation, inputs)
    if equation.primitive.name == "jit":
        return _interpret(equation.params["jaxpr"], inputs)
    if any(0 in atom.aval.shape for atom in [*equation.invars, *equation.outvars]):
        raise CannotUnroll
    if (outputs := _apply_rule(equation, inputs)) is not None:
        return [_Split(output) for output in outputs]
    # Anything, such as a function with its own derivative rule, may be applied from scalars to scalars.
    if any(value.scalars.shape for value in split) or any(atom.aval.shape for atom in equation.outvars):
        raise CannotUnroll
    return [_Split(_scalars(output)) for output in _bind(equation, [_whole(value) for value in inputs])]


def _bind(equation: Any, inputs: list[Any]) -> list[Any]:
    variables = [core.Var(atom.aval) for atom in equation.invars]
    unnamed = jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], variables, equation.outvars, [equation.replace(invars=variables)], equation.effects, unnamed)
    return jax.core.eval_jaxpr(alone, [], *inputs)


def _apply_rule(equation: Any, inputs: list[Any]) -> list[np.ndarray] | None:
    name, parameters = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in ("sin", "cos") and equation.outvars[0].aval.dtype == np.float32:
        if math.prod(shape) > _MOST_SINES:
            raise CannotUnroll
        return [_pack([_sine(x, int(name == "cos")) for x in inputs[0].scalars.flat], shape)]
    if name in _ELEMENTWISE:
        arrays = [np.broadcast_to(_scalars(value), shape) for value in inputs]
        each = zip(*(array.flat for array in arrays), strict=True)
        return [_pack([equation.primitive.bind(*scalars, **parameters) for scalars in each], shape)]
    if name in _REDUCTIONS:
        rows = _move_last(inputs[0].scalars, parameters["axes"])
        return [_pack([functools.reduce(_REDUCTIONS[name], row) for row in rows], shape)]
    if name == "dot_general":
        (left_axes, right_axes), (batch_axes, _) = parameters["dimension_numbers"]
        if batch_axes or len({atom.aval.dtype for atom in [*equation.invars, *equation.outvars]}) > 1:
            return None
        left, right = _move_last(_scalars(inputs[0]), left_axes), _move_last(_scalars(inputs[1]), right_axes)
        return [_pack([functools.reduce(lax.add, map(lax.mul, a, b)) for a in left for b in right], shape)]
    return _rearrange(name, parameters, inputs, shape)


def _move_last(scalars: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """A matrix with `axes` along each row."""
    moved = np.moveaxis(scalars, tuple(axes), tuple(range(-len(axes), 0)))
    return moved.reshape(-1, math.prod(scalars.shape[axis] for axis in axes))


def _rearrange(name: str, parameters: Any, inputs: list[Any], shape: tuple[int, ...]) -> list[np.ndarray] | None:
    if name in ("concatenate", "stack"):
        parts = [_scalars(value) for value in inputs]
        return [
            np.stack(parts, parameters["axis"]) if name == "stack" else np.concatenate(parts, parameters["dimension"])
        ]
    if len(inputs) != 1:
        return None
    scalars = inputs[0].scalars
    match name:
        case "squeeze" | "reshape" if name == "squeeze" or parameters["dimensions"] is None:
            return [scalars.reshape(shape)]
        case "slice":
            strides = parameters["strides"] or [1] * len(shape)
            return [scalars[(*map(slice, parameters["start_indices"], parameters["limit_indices"], strides), ...)]]
        case "broadcast_in_dim":
            sides = dict(zip(parameters["broadcast_dimensions"], scalars.shape, strict=True))
            return [np.broadcast_to(scalars.reshape([sides.get(axis, 1) for axis in range(len(shape))]), shape)]
        case "transpose":
            return [scalars.transpose(parameters["permutation"])]
        case "unstack":
            moved = np.moveaxis(scalars, parameters["axis"], 0)
            return [moved[index, ...] for index in range(len(moved))]
    return None
