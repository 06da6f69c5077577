"""Maps a function over walkers so that every intermediate array has the walkers on its last axis.

`jax.vmap` moves the mapped axis to the front at the first broadcast or gather. A CPU then vectorises along the three
coordinates of a particle, and not along hundreds of walkers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxmc._core.jaxprs.batching_rules import RULES, Value, spread
from jaxmc._core.tree import PyTree, flatten


def each_walker(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same as ``jax.vmap(function, -1, -1)``, except that its derivatives ignore custom rules."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        n_walkers = leaves[0].shape[-1]
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        closed, output = jax.make_jaxpr(function, return_shape=True)(*one)
        results = _evaluate(closed, [Value(leaf, True) for leaf in leaves], n_walkers)
        return flatten(output)[1].unflatten([spread(result, n_walkers) for result in results])

    return mapped


def _evaluate(closed: Any, inputs: Sequence[Value], n_walkers: int) -> list[Value]:
    jaxpr = closed.jaxpr
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*(Value(c, False) for c in closed.consts), *inputs], strict=True)
    )

    def read(atom: Any) -> Value:
        return Value(atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars)), n_walkers), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, values: list[Value], n_walkers: int) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "custom_jvp_call"):
        return _evaluate(params["jaxpr" if name == "jit" else "call_jaxpr"], values, n_walkers)
    variables = [core.Var(atom.aval) for atom in equation.invars]
    alone = core.Jaxpr(
        [], variables, equation.outvars, [equation.replace(invars=variables)], equation.effects, _no_names()
    )

    def operation(*arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(alone, [], *arrays)

    arrays, is_mapped = zip(*values, strict=True) if values else ((), ())
    if not any(is_mapped):
        return [Value(result, False) for result in operation(*arrays)]
    result = RULES[name](equation, values, n_walkers) if name in RULES else None
    if result is not None:
        return [Value(result, True)]
    axes = [-1 if each else None for each in is_mapped]
    return [Value(result, True) for result in jax.vmap(operation, axes, -1)(*arrays)]


@functools.cache
def _no_names() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr.debug_info.with_unknown_names()
