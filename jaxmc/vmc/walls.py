"""Tells from a model's operations whether its parameters may move a wall."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from jaxmc._core.tree import PyTree

_COMPARISONS = {"lt", "le", "gt", "ge"}


def reaches_comparison(function: Any, arguments: tuple[PyTree, ...], marked: Sequence[bool]) -> bool:
    """Whether ``function(*arguments)`` compares something that depends both on a marked leaf and on the last one."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return _follow(jaxpr, [{"marked"} if mark else set() for mark in marked] + [{"position"}])[0]


def _follow(jaxpr: Any, inputs: Sequence[set[str]]) -> tuple[bool, list[set[str]]]:
    sources, found = dict(zip(jaxpr.invars, inputs, strict=True)), False

    def read(atom: Any) -> set[str]:
        return set() if isinstance(atom, core.Literal) else sources.get(atom, set())

    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        merged: set[str] = set().union(*given)
        outputs = [merged] * len(equation.outvars)
        found |= equation.primitive.name in _COMPARISONS and len(merged) == 2
        for inner in core.jaxprs_in_params(equation.params):
            if equation.primitive.name == "jit":
                inside, outputs = _follow(inner, given)
                found |= inside
            elif not equation.primitive.name.startswith("custom_"):  # Those have taken care of their derivative.
                found |= _follow(inner, [merged] * len(inner.invars))[0]
        sources.update(zip(equation.outvars, outputs, strict=True))
    return found, [read(atom) for atom in jaxpr.outvars]
