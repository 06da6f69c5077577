"""Maps a function over walkers so that every intermediate array has the walkers on its last axis.

`jax.vmap` moves the mapped axis to the front at the first broadcast or gather. A CPU then vectorises along the three
coordinates of a particle, and not along hundreds of walkers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.jaxprs.batching_rules import RULES, Value, for_every_walker
from jaxmc._core.jaxprs.primitives import name_of
from jaxmc._core.jaxprs.walk import apply_equation, called_program, walk
from jaxmc._core.tree import PyTree, flatten, is_traced


def each_walker(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same as ``jax.vmap(function, -1, -1)``, in values and in derivatives."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        n_walkers = leaves[0].shape[-1]
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        program, output = jax.make_jaxpr(function, return_shape=True)(*one)
        results = _evaluate(program, [Value(leaf, True) for leaf in leaves], n_walkers)
        _, structure = flatten(output)
        return structure.unflatten([for_every_walker(result, n_walkers) for result in results])

    return mapped


def _evaluate(program: Any, inputs: Sequence[Value], n_walkers: int) -> list[Value]:
    return walk(program, inputs, functools.partial(_apply, n_walkers), lambda array: Value(array, False))


def _apply(n_walkers: int, equation: Any, values: list[Value]) -> list[Value]:
    name = name_of(equation)
    if name == "jit":
        return _evaluate(called_program(equation), values, n_walkers)
    if not any(value.is_mapped for value in values):
        return [Value(result, False) for result in apply_equation(equation, *(value.array for value in values))]
    if name == "custom_jvp_call":
        return [Value(result, True) for result in _call_with_rule(equation, values, n_walkers)]
    if name in RULES and (result := RULES[name](equation, values, n_walkers)) is not None:
        return [Value(result, True)]
    return [Value(result, True) for result in _by_vmap(equation, values)]


def _by_vmap(equation: Any, values: list[Value]) -> list[jax.Array]:
    axes = [-1 if value.is_mapped else None for value in values]
    return jax.vmap(functools.partial(apply_equation, equation), axes, -1)(*(value.array for value in values))


def _call_with_rule(equation: Any, values: list[Value], n_walkers: int) -> list[jax.Array]:
    """The values come from inside the function, with the walkers last, and the derivatives from its own rule."""
    is_mapped = [value.is_mapped for value in values]
    # Known arrays stay known, since a scatter's rule reads its indices.
    known = {place: value.array for place, value in enumerate(values) if not is_traced(value.array)}
    traced = {place: value.array for place, value in enumerate(values) if place not in known}

    def as_values(arrays: dict[int, Any]) -> list[Value]:
        every = known | arrays
        return [Value(every[place], each) for place, each in enumerate(is_mapped)]

    @jax.custom_jvp
    def call(arrays: dict[int, Any]) -> list[jax.Array]:
        results = _evaluate(called_program(equation), as_values(arrays), n_walkers)
        return [for_every_walker(result, n_walkers) for result in results]

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        (arrays,) = primals
        changes = {place: change for place, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        moved = {place: arrays[place] for place in changes}
        return jax.jvp(lambda moved: _by_vmap(equation, as_values(arrays | moved)), [moved], [changes])

    call.defjvp(rule, symbolic_zeros=True)
    return call(traced)
