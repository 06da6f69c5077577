"""Tells from its operations what it means when a function is seen not to vary."""

from typing import Any, Literal

from jax.extend import core

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree

Kind = Literal["analytic", "indicator", "other"]
# A function made of these alone is zero everywhere if it is zero at random points.
_ANALYTIC = {"add", "sub", "mul", "neg", "reduce_sum", "sin", "cos"}
_REARRANGING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack"}


def find_kinds(function: Staged) -> tuple[Kind, ...]:
    """What it means for each leaf if no sample of it varies.

    An "analytic" leaf is then constant. An "indicator" has missed a region, and so may any "other" that stayed at 0.
    """
    jaxpr = function.code.jaxpr
    varying = set(jaxpr.invars[-function.code.trees[0].num_leaves :])
    opaque: set[Any] = set()
    for equation in jaxpr.eqns:
        inputs = {atom for atom in equation.invars if not isinstance(atom, core.Literal)}
        if inputs & varying:
            varying.update(equation.outvars)
            if inputs & opaque or equation.primitive.name not in _ANALYTIC | _REARRANGING:
                opaque.update(equation.outvars)

    def kind(atom: Any) -> Kind:
        if isinstance(atom, core.Literal) or atom not in varying:
            return "analytic"
        if atom.aval.dtype == bool:
            return "indicator"
        return "other" if atom in opaque else "analytic"

    return tuple(map(kind, jaxpr.outvars))


def kinds_like_output(function: Staged) -> PyTree:
    """`find_kinds`, in the structure of what the function returns."""
    return function.code.trees[1].unflatten(find_kinds(function))
