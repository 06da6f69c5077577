"""A forward Laplacian for functions made of indexing, elementwise operations and sums, as pair terms are.

For y = f(u), the Laplacian is f' lap(u) + f'' |grad u|^2. Along a chain of such operations every gradient is a multiple
of the first, so a function of a distance carries one slope, and not a derivative for each of six coordinates.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.primitives import ELEMENTWISE, REARRANGING, name_of
from jaxmc._core.jaxprs.walk import apply_equation, called_program, types_of, walk
from jaxmc._core.tree import is_traced
from jaxmc.vmc.jacobians import Jacobian, in_common_slots, of_copies

_COPYING = {*REARRANGING, "gather", "pad", "rev", "split"}
_LINEAR = {"add", "add_any", "sub", "neg", "copy", "select_n", "convert_element_type"}
_MOST_LABELS = 2**24  # Whole numbers that float32 holds.


class NotFewBody(Exception):
    """The function has another kind of operation."""


class _Jet(NamedTuple):
    """An array whose Jacobian is `slope` times `base`. A constant has no base, and None is a Laplacian of 0."""

    value: Any
    base: Jacobian | None = None
    slope: Any = None
    laplacian: Any = None

    @staticmethod
    def of(value: jax.Array, jacobian: Jacobian, laplacian: Any) -> "_Jet":
        return _Jet(value, jacobian, jnp.ones_like(value), laplacian)

    @property
    def jacobian(self) -> Jacobian:
        assert self.base is not None
        entries, coordinates = self.base.broadcast(self.value.shape)
        return Jacobian(self.slope[..., None] * entries, coordinates)


def few_body(function: Callable[..., jax.Array], x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gradient and the weighted Laplacian."""
    every_coordinate = np.arange(x.size)
    identity = Jacobian(jnp.ones((*x.shape, 1), x.dtype), every_coordinate.reshape(*x.shape, 1))
    program = jax.make_jaxpr(lambda x: function(x))(x)  # A new function, since JAX would keep this one's tracers.
    (found,) = _evaluate(program, [_Jet.of(x, identity, None)], weights.ravel())
    zero = jnp.zeros((), x.dtype)
    if found.base is None:
        return jnp.zeros_like(x), zero
    gradient = found.jacobian.in_slots(every_coordinate).entries.reshape(x.shape)
    return gradient, zero if found.laplacian is None else found.laplacian


def _evaluate(program: Any, inputs: Sequence[_Jet], weights: jax.Array) -> list[_Jet]:
    return walk(program, inputs, functools.partial(_apply, weights), _Jet)


def _apply(weights: jax.Array, equation: Any, jets: list[_Jet]) -> list[_Jet]:
    name = name_of(equation)
    if name == "jit":
        return _evaluate(called_program(equation), jets, weights)
    values = [jet.value for jet in jets]
    if not any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.outvars):
        with jax.ensure_compile_time_eval():  # Indices must stay known.
            return list(map(_Jet, apply_equation(equation, *values)))
    if all(jet.base is None for jet in jets):
        return list(map(_Jet, apply_equation(equation, *values)))
    is_empty = not all(aval.size for aval in types_of(equation))
    if is_empty or any(atom.aval.dtype != weights.dtype for atom in equation.outvars):
        raise NotFewBody
    if name in ELEMENTWISE:
        return [_elementwise(equation, jets, weights)]
    if name == "reduce_sum":
        return _linear(equation, jets, [jets[0].jacobian.sum(equation.params["axes"])])
    if name in _COPYING:
        jacobians = [jet.jacobian for jet in jets if jet.base is not None]
        return _linear(equation, jets, [of_copies(jacobians, each) for each in _find_sources(equation, jets)])
    raise NotFewBody


def _derivative(function: Callable[..., list[Any]], values: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    """That of each result along the tangents, of which None is 0."""
    moved = {place: tangent for place, tangent in enumerate(tangents) if tangent is not None}

    def of_moved(given: dict[int, Any]) -> list[Any]:
        return function(*(given.get(place, value) for place, value in enumerate(values)))

    return jax.jvp(of_moved, [{place: values[place] for place in moved}], [moved])[1]


def _linear(equation: Any, jets: list[_Jet], jacobians: list[Jacobian]) -> list[_Jet]:
    """The results, given their Jacobians, with the part of their Laplacians that comes from those of the inputs."""
    function = functools.partial(apply_equation, equation)
    values = [jet.value for jet in jets]
    given = [jet.laplacian for jet in jets]
    laplacians = _derivative(function, values, given) if jax.tree.leaves(given) else [None] * len(jacobians)
    return list(map(_Jet.of, function(*values), jacobians, laplacians))


def _elementwise(equation: Any, jets: list[_Jet], weights: jax.Array) -> _Jet:
    name = name_of(equation)
    shape = equation.outvars[0].aval.shape
    function = functools.partial(apply_equation, equation)
    values = [jet.value if jet.base is None else jnp.broadcast_to(jet.value, shape) for jet in jets]

    def first(*tangents: Any) -> jax.Array:
        return _derivative(function, values, tangents)[0]

    def second(*tangents: Any) -> jax.Array:
        return _derivative(lambda *values: _derivative(function, values, tangents), values, tangents)[0]

    varying = [jet for jet in jets if jet.base is not None]
    base: Any = varying[0].base
    # A selection must drop the entries that it does not choose, which may be NaN.
    if all(jet.base is base for jet in varying) and name != "select_n":
        slopes = jax.tree.map(lambda slope: jnp.broadcast_to(slope, shape), [jet.slope for jet in jets])
        result = _linear(equation, jets, [base])[0]._replace(slope=first(*slopes))
        curved = second(*slopes) * jnp.broadcast_to(_weighted_sum(base.entries**2, base, weights), shape)
    else:
        jacobians = in_common_slots([jet.jacobian.broadcast(shape) for jet in varying])
        each_entries = (jacobian.entries for jacobian in jacobians)
        entries = [None if jet.base is None else next(each_entries) for jet in jets]
        base = Jacobian(jax.vmap(first, -1, -1)(*entries), jacobians[0].coordinates)
        (result,) = _linear(equation, jets, [base])
        curved = _weighted_sum(jax.vmap(second, -1, -1)(*entries), base, weights)
    if name in _LINEAR or (name == "mul" and len(varying) == 1):
        return result
    return result._replace(laplacian=curved if result.laplacian is None else result.laplacian + curved)


def _weighted_sum(terms: jax.Array, slots: Jacobian, weights: jax.Array) -> jax.Array:
    return jnp.sum(terms * weights[np.maximum(slots.coordinates, 0)], -1)


def _find_sources(equation: Any, jets: list[_Jet]) -> list[np.ndarray]:
    """For each element of each result, its number among the elements of the inputs that vary, or -1."""
    values = []
    labels: list[Any] = []
    first = 1
    for jet, atom in zip(jets, equation.invars, strict=True):
        aval = atom.aval
        values.append(np.zeros(aval.shape, aval.dtype) if jnp.issubdtype(aval.dtype, jnp.floating) else jet.value)
        labels.append(None if jet.base is None else first + np.arange(aval.size, dtype=aval.dtype).reshape(aval.shape))
        first += 0 if jet.base is None else aval.size
    if is_traced(values) or first > _MOST_LABELS:
        raise NotFewBody
    with jax.ensure_compile_time_eval():
        found = _derivative(functools.partial(apply_equation, equation), values, labels)
    return [np.asarray(each).astype(int) - 1 for each in found]
