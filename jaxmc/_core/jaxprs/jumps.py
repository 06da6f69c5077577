"""Tells from a problem's operations whether its parameters may move a wall.

The term that a moving wall adds to the gradient averages to zero where there is none. So a false alarm costs time and
noise, while a miss gives a wrong gradient, and every operation that is not known to be harmless counts as a wall.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs import primitives
from jaxmc._core.jaxprs.walk import Labels, follow, types_of
from jaxmc._core.tree import PyTree

# A value that is "flat" over a region becomes a wall where it is singled out, as in log(maximum(width - x, 0)).
_FLATTENING = {*primitives.CLIPPING, "reduce_max", "reduce_min"}
_SINGLING_OUT = {*primitives.WITH_POLES, *primitives.WITH_DOMAIN, *primitives.EQUALITIES}


def reaches_comparison(function: Any, arguments: tuple[PyTree, ...], marked: Sequence[bool]) -> bool:
    """Whether ``function(*arguments)`` may jump, as its last leaf varies, at a place that a marked leaf moves."""
    program = jax.make_jaxpr(function)(*arguments)
    inputs = [Labels({"marked"}) if mark else Labels() for mark in marked]
    outputs = follow(program, [*inputs, Labels({"position"})], _relabel)
    return any("wall" in labels for labels in outputs)


def moves_a_jump(function: Any, marked: Sequence[bool]) -> bool:
    """The same for a `Staged` function, as any of its arguments varies. `marked` is for its own leaves."""
    program = function.code.jaxpr
    n_captured = len(function.captured)
    n_arguments = function.code.arguments.num_leaves
    captured = [Labels({"marked"}) if mark else Labels() for mark in marked[:n_captured]]
    floats = [Labels()] * (len(program.invars) - n_captured - n_arguments)
    outputs = follow(program, [*captured, *floats, *[Labels({"position"})] * n_arguments], _relabel)
    return any("wall" in labels for labels in outputs)


def _relabel(equation: Any, labels: Labels) -> Labels:
    if not labels >= {"marked", "position"}:
        return labels
    name = primitives.name_of(equation)
    if name == "stop_gradient":  # It ends guards against overflow, such as the largest term of a logsumexp.
        return labels - {"flat", "undefined"}
    if _may_jump(name, equation, labels):
        return labels | {"wall"}
    if name in _FLATTENING:
        return labels | {"flat"}
    if name in primitives.WITH_DOMAIN:
        return labels | {"undefined"}
    return labels


def _may_jump(name: str | None, equation: Any, labels: Labels) -> bool:
    if name is None or name in primitives.STEPPING:
        return True
    if name == "convert_element_type":
        before, after = (jnp.issubdtype(aval.dtype, jnp.inexact) for aval in types_of(equation))
        return before and not after
    is_nan_test = name in primitives.EQUALITIES and equation.invars[0] is equation.invars[1]
    if is_nan_test or name == "is_finite":
        return "undefined" in labels
    if name == "integer_pow" and equation.params.get("y", -1) >= 0:
        return False
    return name in _SINGLING_OUT and "flat" in labels
