"""Describes a traced function, so that two with the same description have the same values and derivatives.

A custom derivative rule is a fresh closure at every trace, and may capture numbers that the function itself never
uses. So it is traced too, and known by its operations. Whatever cannot be described equals only itself.
"""

import functools
import itertools
import os
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc._core.jaxprs.primitives import RULE_PARAMETERS, name_of
from jaxmc._core.jaxprs.walk import apply_equation, called_program, jaxpr_of, types_of, walk

# Most rules call their own function, so there is no last one. The gradient of a local energy is a third derivative.
_HIGHEST_DERIVATIVE = 4
_MOST_SEPARATE_INPUTS = 3
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# JAX traces a jitted function, such as jax.nn.softplus, only once, so it is described only once for each order.
_described: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def describe_program(program: Any, order: int = _HIGHEST_DERIVATIVE) -> Hashable:
    """The operations of a program, its constants, and the rules for its derivatives up to this order."""
    jaxpr = jaxpr_of(program)
    body: list[Hashable] = []

    def record(equation: Any, inputs: list[Hashable]) -> list[Hashable]:
        body.append((tuple(inputs), _describe_equation(equation, order)))
        return [(len(body), place) for place in range(len(equation.outvars))]

    places: Sequence[Hashable] = range(len(jaxpr.invars))
    outputs = walk(program, places, record, lambda value: _describe(value, order))
    types = tuple(atom.aval for atom in [*jaxpr.invars, *jaxpr.outvars])
    return types, tuple(body), tuple(outputs)


def _describe_equation(equation: Any, order: int) -> Hashable:
    holding_rule = RULE_PARAMETERS.get(name_of(equation) or "", set())
    parameters = {key: value for key, value in equation.params.items() if key not in holding_rule}
    rule = _describe_rule(equation, order) if holding_rule and order > 0 else None
    return equation.primitive, tuple(types_of(equation)), _describe(parameters, order), rule


def _describe_rule(equation: Any, order: int) -> Hashable:
    if order < _HIGHEST_DERIVATIVE and _is_jax_function(equation):
        return "JAX's own"
    floats = [place for place, atom in enumerate(equation.invars) if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
    choices: list[Sequence[int]] = [floats]
    if equation.params.get("symbolic_zeros", True):  # Such a rule is told which inputs move, and may branch on that.
        if len(floats) > _MOST_SEPARATE_INPUTS:
            return object()
        choices += [moved for n in range(1, len(floats)) for moved in itertools.combinations(floats, n)]
    return _describe([_trace_derivative(equation, moved) for moved in choices], order - 1)


def _is_jax_function(equation: Any) -> bool:
    """Whether this is one such as `jax.nn.relu` with the rule that JAX gave it. Its later rules hold no surprise."""
    from jax.scipy import special

    function = _written_at(jaxpr_of(called_program(equation)))
    rule = _written_at(equation.params.get("jvp_jaxpr_fun"))
    name, _, _ = function.partition(" ")
    has_rule = any(isinstance(vars(module).get(name), jax.custom_jvp) for module in (jax.nn, special))
    return has_rule and _JAX_FOLDER in function and _JAX_FOLDER in rule


def _written_at(traced: Any) -> str:
    """A function's name, file and line, or nothing if JAX does not say."""
    return getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""


def _trace_derivative(equation: Any, moved: Sequence[int]) -> Any:
    """The program for an equation's derivative in the inputs at `moved`, or the reason why it has none."""

    def of_moved(inputs: Sequence[Any], *values: Any) -> list[Any]:
        replaced = dict(zip(moved, values, strict=True))
        return apply_equation(equation, *(replaced.get(place, each) for place, each in enumerate(inputs)))

    def forward(inputs: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(functools.partial(of_moved, inputs), [inputs[place] for place in moved], tangents)

    def backward(inputs: list[Any], cotangents: list[Any]) -> Any:
        outputs, pull_back = jax.vjp(functools.partial(of_moved, inputs), *(inputs[place] for place in moved))
        return outputs, pull_back(cotangents)

    types = [atom.aval for atom in equation.invars]
    try:
        if name_of(equation) == "custom_jvp_call":
            return jax.make_jaxpr(forward)(types, [types[place] for place in moved])
        return jax.make_jaxpr(backward)(types, [atom.aval for atom in equation.outvars])
    except Exception as error:  # A rule may refuse, which matters only to those who differentiate.
        return type(error), str(error)


def _describe(value: Any, order: int) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        by_order = _described.setdefault(value, {})
        if order not in by_order:
            by_order[order] = describe_program(value, order)
        return by_order[order]
    if isinstance(value, list | tuple):
        return tuple(_describe(each, order) for each in value)
    if isinstance(value, dict):
        return tuple((key, _describe(each, order)) for key, each in value.items())
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, float | complex) or (hasattr(value, "__array__") and not isinstance(value, type)):
        return _describe_array(value)
    try:
        hash(value)
    except TypeError:  # It may be changed in place.
        return object()
    return type(value).__name__, value


def _describe_array(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
