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

from jaxmc._core.jaxprs.primitives import ELEMENTWISE, REARRANGING, name_of
from jaxmc._core.jaxprs.walk import apply_equation, called_program, can_write_out, types_of, walk
from jaxmc._core.tree import PyTree, flatten
from jaxmc.integration.trigonometry import short_remainder, short_sine, sine

_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_MOST_SINES = 16  # Each is dozens of operations to compile.

# What stands in for functions of float32 that would keep a loop from vectorising.
StandIns = dict[str, Callable[..., jax.Array]]


def _sines(sine: Callable[[jax.Array, int], jax.Array]) -> StandIns:
    return {"sin": jax.jit(lambda x: sine(x, 0)), "cos": jax.jit(lambda x: sine(x, 1))}


_EXACT = _sines(sine)
_SHORT = _sines(short_sine) | {"rem": jax.jit(short_remainder)}


class CannotUnroll(Exception):
    """The function does something to a vector that has no rule here, or would take too long to compile."""


def call_unrolled(function: Callable[[jax.Array], PyTree], *coordinates: jax.Array) -> PyTree:
    """``function(jnp.stack(coordinates))``, without the stack."""
    point = jax.ShapeDtypeStruct((len(coordinates),), coordinates[0].dtype)
    return _call(function, [point], [_pack(coordinates, point.shape)], _EXACT)


def call_on_scalars(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The same for a function of scalars alone, which builds its own short vectors from them.

    Its sines and remainders are short ones, since a program holds many copies of it.
    """
    return _call(function, arguments, list(map(_scalars, jax.tree.leaves(arguments))), _SHORT)


def _call(
    function: Callable[..., PyTree], examples: Sequence[PyTree], inputs: list[np.ndarray], stand_ins: StandIns
) -> PyTree:
    program, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*examples)
    outputs = _evaluate(program, list(map(_Split, inputs)), stand_ins)
    _, structure = flatten(shapes)
    return structure.unflatten([_whole(output) for output in outputs])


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


def _evaluate(program: Any, inputs: list[Any], stand_ins: StandIns) -> list[Any]:
    return walk(program, inputs, functools.partial(_apply, stand_ins), lambda array: array)


def _apply(stand_ins: StandIns, equation: Any, inputs: list[Any]) -> list[Any]:
    split = [value for value in inputs if isinstance(value, _Split)]
    if not split:
        return apply_equation(equation, *inputs)
    if name_of(equation) == "jit":
        return _evaluate(called_program(equation), inputs, stand_ins)
    if any(0 in aval.shape for aval in types_of(equation)):
        raise CannotUnroll
    if (outputs := _apply_rule(equation, inputs, stand_ins)) is not None:
        return [_Split(output) for output in outputs]
    # Anything, such as a function with its own derivative rule, may be applied from scalars to scalars.
    if any(value.scalars.shape for value in split) or any(atom.aval.shape for atom in equation.outvars):
        raise CannotUnroll
    return [_Split(_scalars(output)) for output in apply_equation(equation, *map(_whole, inputs))]


def _apply_rule(equation: Any, inputs: list[Any], stand_ins: StandIns) -> list[np.ndarray] | None:
    name = name_of(equation)
    if name in REARRANGING:
        return _rearrange(name, equation.params, inputs, equation.outvars[0].aval.shape)
    if name in ELEMENTWISE:
        scalars = _elementwise(name, equation, inputs, stand_ins)
    elif name in _REDUCTIONS:
        rows = _move_last(inputs[0].scalars, equation.params["axes"])
        scalars = [functools.reduce(_REDUCTIONS[name], row) for row in rows]
    elif name == "dot_general" and _is_plain_dot(equation):
        scalars = _dot(equation, *inputs)
    else:
        return None
    return [_pack(scalars, equation.outvars[0].aval.shape)]


def _elementwise(name: str, equation: Any, inputs: list[Any], stand_ins: StandIns) -> list[Any]:
    output = equation.outvars[0].aval
    operands = [np.broadcast_to(_scalars(value), output.shape).flat for value in inputs]
    if name in stand_ins and output.dtype == np.float32:
        if output.size > _MOST_SINES:
            raise CannotUnroll
        return list(map(stand_ins[name], *operands))
    return [equation.primitive.bind(*scalars, **equation.params) for scalars in zip(*operands, strict=True)]


def _is_plain_dot(equation: Any) -> bool:
    _, (batch_axes, _) = equation.params["dimension_numbers"]
    left, right, output = types_of(equation)
    return not batch_axes and left.dtype == right.dtype == output.dtype and can_write_out(output.dtype)


def _dot(equation: Any, left: Any, right: Any) -> list[Any]:
    (left_axes, right_axes), _ = equation.params["dimension_numbers"]
    rows = _move_last(_scalars(left), left_axes)
    columns = _move_last(_scalars(right), right_axes)
    return [functools.reduce(lax.add, map(lax.mul, row, column)) for row in rows for column in columns]


def _move_last(scalars: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """A matrix with `axes` along each row."""
    moved = np.moveaxis(scalars, tuple(axes), tuple(range(-len(axes), 0)))
    return moved.reshape(-1, math.prod(scalars.shape[axis] for axis in axes))


def _rearrange(name: str, parameters: Any, inputs: list[Any], shape: tuple[int, ...]) -> list[np.ndarray] | None:
    if name == "stack":
        return [np.stack([_scalars(value) for value in inputs], parameters["axis"])]
    if name == "concatenate":
        return [np.concatenate([_scalars(value) for value in inputs], parameters["dimension"])]
    if len(inputs) != 1:
        return None
    scalars = inputs[0].scalars
    match name:
        case "squeeze" | "reshape" if name == "squeeze" or parameters["dimensions"] is None:
            return [scalars.reshape(shape)]
        case "slice":
            strides = parameters["strides"] or [1 for _ in shape]
            slices = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
            return [scalars[(*slices, ...)]]
        case "broadcast_in_dim":
            sides = dict(zip(parameters["broadcast_dimensions"], scalars.shape, strict=True))
            aligned = scalars.reshape([sides.get(axis, 1) for axis in range(len(shape))])
            return [np.broadcast_to(aligned, shape)]
        case "transpose":
            return [scalars.transpose(parameters["permutation"])]
        case "unstack":
            moved = np.moveaxis(scalars, parameters["axis"], 0)
            return [moved[index, ...] for index in range(len(moved))]
    return None
