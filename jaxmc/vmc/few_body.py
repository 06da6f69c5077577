"""A forward Laplacian for functions made of indexing, elementwise operations, sums and constant matrices."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.primitives import ELEMENTWISE, REARRANGING, name_of
from jaxmc._core.jaxprs.walk import apply_equation, called_program, types_of, walk
from jaxmc._core.tree import is_traced
from jaxmc.vmc.jacobians import Jacobian, in_common_slots, of_copies
from jaxmc.vmc.jets import Jet, Partials, chain_rule, product_rule, sum_rule

_COPYING = {*REARRANGING, "gather", "pad", "rev", "split"}
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,), "copy": (1,), "convert_element_type": (1,)}
_MOST_LABELS = 2**24  # Whole numbers that float32 holds.


class NotFewBody(Exception):
    """The function has another kind of operation."""


def few_body(function: Callable[..., jax.Array], x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gradient and the weighted Laplacian."""
    every_coordinate = np.arange(x.size)
    identity = Jacobian(jnp.ones((*x.shape, 1), x.dtype), every_coordinate.reshape(*x.shape, 1))
    program = jax.make_jaxpr(lambda x: function(x))(x)  # A new function, since JAX would keep this one's tracers.
    (found,) = _evaluate(program, [Jet.of(x, identity, None)], weights.ravel())
    zero = jnp.zeros((), x.dtype)
    if not found.slopes:
        return jnp.zeros_like(x), zero
    gradient = found.jacobian.in_slots(every_coordinate).entries.reshape(x.shape)
    return gradient, zero if found.laplacian is None else found.whole(found.laplacian)


def _evaluate(program: Any, inputs: Sequence[Jet], weights: jax.Array) -> list[Jet]:
    return walk(program, inputs, functools.partial(_apply, weights), Jet)


def _apply(weights: jax.Array, equation: Any, jets: list[Jet]) -> list[Jet]:
    name = name_of(equation)
    if name == "jit":
        return _evaluate(called_program(equation), jets, weights)
    values = [jet.value for jet in jets]
    if not any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.outvars):
        with jax.ensure_compile_time_eval():  # Indices must stay known.
            return list(map(Jet, apply_equation(equation, *values)))
    results = apply_equation(equation, *values)
    if not any(jet.slopes for jet in jets):
        return list(map(Jet, results))
    is_empty = not all(aval.size for aval in types_of(equation))
    if is_empty or any(atom.aval.dtype != weights.dtype for atom in equation.outvars):
        raise NotFewBody
    if name == "select_n":
        return [_select(equation, jets, results[0])]
    if name in ELEMENTWISE:
        return [chain_rule(results[0], _partials(equation, jets, results[0]), jets, weights)]
    if name == "reduce_sum":
        return [sum_rule(results[0], jets[0], tuple(equation.params["axes"]))]
    if name == "dot_general":
        return [_product(equation, jets, results[0])]
    if name in _COPYING:
        return _copy(equation, jets, results)
    raise NotFewBody


def _derivative(function: Callable[..., list[Any]], values: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    """That of each result along the tangents, of which None is 0."""
    moved = {place: tangent for place, tangent in enumerate(tangents) if tangent is not None}

    def of_moved(given: dict[int, Any]) -> list[Any]:
        return function(*(given.get(place, value) for place, value in enumerate(values)))

    return jax.jvp(of_moved, [{place: values[place] for place in moved}], [moved])[1]


def _partials(equation: Any, jets: list[Jet], result: jax.Array) -> Partials:
    name = name_of(equation)
    values = [jet.value for jet in jets]
    varying = [place for place, jet in enumerate(jets) if jet.slopes]
    if name in _SIGNS:
        return Partials({place: _SIGNS[name][place] for place in varying}, {})
    if name == "mul":
        return Partials({place: values[1 - place] for place in varying}, {(0, 1): 1} if len(varying) == 2 else {})
    if name == "abs":
        return Partials({0: jnp.where(values[0] >= 0, 1, -1).astype(result.dtype)}, {})
    if name == "sqrt":  # With one division, where JAX's rules take three.
        slope = 0.5 / result
        return Partials({0: slope}, {(0, 0): -2 * slope**3})

    def along(function: Callable[..., list[Any]], place: int) -> Callable[..., list[Any]]:
        unit = [jnp.ones_like(value) if each == place else None for each, value in enumerate(values)]
        return lambda *values: _derivative(function, values, unit)

    function = functools.partial(apply_equation, equation)
    pairs = itertools.combinations_with_replacement(varying, 2)
    return Partials(
        {place: along(function, place)(*values)[0] for place in varying},
        {
            pair: along(along(function, pair[0]), pair[1])(*values)[0]
            for pair in pairs
            if (name, pair) != ("div", (0, 0))
        },
    )


def _linear(equation: Any, jets: list[Jet], results: list[jax.Array], jacobians: list[Jacobian]) -> list[Jet]:
    """The results, given their Jacobians, with the Laplacians that come from those of the inputs."""
    given = [None if jet.laplacian is None else jet.whole(jet.laplacian) for jet in jets]
    if not jax.tree.leaves(given):
        return list(map(Jet.of, results, jacobians, itertools.repeat(None)))
    laplacians = _derivative(functools.partial(apply_equation, equation), [jet.value for jet in jets], given)
    return list(map(Jet.of, results, jacobians, laplacians))


def _select(equation: Any, jets: list[Jet], result: jax.Array) -> Jet:
    """It must drop the entries that it does not choose, which may be NaN."""
    function = functools.partial(apply_equation, equation)
    values = [jet.value for jet in jets]
    jacobians = in_common_slots([jet.jacobian for jet in jets if jet.slopes])
    each_entries = (jacobian.entries for jacobian in jacobians)
    entries = [next(each_entries) if jet.slopes else None for jet in jets]
    chosen = jax.vmap(lambda *tangents: _derivative(function, values, tangents)[0], -1, -1)(*entries)
    return _linear(equation, jets, [result], [Jacobian(chosen, jacobians[0].coordinates)])[0]


def _product(equation: Any, jets: list[Jet], result: jax.Array) -> Jet:
    """One with a constant, as matrices of shape (batch, 1, rows, columns) times vectors (batch, any, columns)."""
    if all(jet.slopes for jet in jets) or jets[0].value.dtype != jets[1].value.dtype:
        raise NotFewBody
    summed, batch = equation.params["dimension_numbers"]

    def in_three_axes(side: int, array: Any) -> Any:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch[side], free, summed[side])]
        return array.transpose(*batch[side], *free, *summed[side]).reshape(sizes)

    side = 0 if jets[0].slopes else 1
    vectors = jets[side].rearranged(functools.partial(in_three_axes, side))
    matrices = in_three_axes(1 - side, jnp.asarray(jets[1 - side].value))
    product = product_rule(vectors, matrices[:, None])
    in_order = product.rearranged(lambda array: (array.mT if side else array).reshape(result.shape))
    return dataclasses.replace(in_order, value=result)


def _copy(equation: Any, jets: list[Jet], results: list[jax.Array]) -> list[Jet]:
    sources = _find_sources(equation, jets)
    first, *others = jets
    if len(results) > 1 or sources[0].min() < 0 or any(other.slopes for other in others):
        jacobians = [jet.jacobian for jet in jets if jet.slopes]
        return _linear(equation, jets, results, [of_copies(jacobians, each) for each in sources])

    def copy(array: Any) -> Any:
        if isinstance(array, np.ndarray):
            return array.ravel()[sources[0]]
        return results[0] if array is first.value else apply_equation(equation, array, *(j.value for j in others))[0]

    return [first.rearranged(copy)]


def _find_sources(equation: Any, jets: list[Jet]) -> list[np.ndarray]:
    """For each element of each result, its number among the elements of the inputs that vary, or -1."""
    if (simple := _find_simple_sources(equation)) is not None:
        return [simple]
    values = []
    labels: list[Any] = []
    first = 1
    for jet, atom in zip(jets, equation.invars, strict=True):
        aval = atom.aval
        values.append(np.zeros(aval.shape, aval.dtype) if jnp.issubdtype(aval.dtype, jnp.floating) else jet.value)
        labels.append(first + np.arange(aval.size, dtype=aval.dtype).reshape(aval.shape) if jet.slopes else None)
        first += aval.size if jet.slopes else 0
    if is_traced(values) or first > _MOST_LABELS:
        raise NotFewBody
    with jax.ensure_compile_time_eval():
        found = _derivative(functools.partial(apply_equation, equation), values, labels)
    return [np.asarray(each).astype(int) - 1 for each in found]


def _find_simple_sources(equation: Any) -> np.ndarray | None:
    """In NumPy, since JAX would compile a program for each."""
    name = name_of(equation)
    params = equation.params
    before = equation.invars[0].aval.shape
    after = equation.outvars[0].aval.shape
    labels = np.arange(math.prod(before)).reshape(before)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return labels.reshape(after)
    if name == "broadcast_in_dim" and list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"]):
        new_axes = [axis for axis in range(len(after)) if axis not in params["broadcast_dimensions"]]
        return np.broadcast_to(np.expand_dims(labels, new_axes), after)
    if name == "slice" and params["strides"] is None:
        return np.asarray(labels[tuple(map(slice, params["start_indices"], params["limit_indices"]))])
    return None
