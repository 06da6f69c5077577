"""The one walk over a traced function. Its users differ in the values that they pass along.

A program is a jaxpr, with or without its constants.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxmc._core.jaxprs.primitives import CALLS, name_of

V = TypeVar("V")
Labels = frozenset[str]


def walk(
    program: Any, inputs: Sequence[V], apply: Callable[[Any, list[V]], Sequence[V]], constant: Callable[[Any], V]
) -> list[V]:
    """The outputs of a program, where ``apply(equation, inputs)`` gives those of each equation.

    `constant` makes a value of each number or array that is written into the program.
    """
    jaxpr = jaxpr_of(program)
    constants = map(constant, getattr(program, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> V:
        return constant(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def jaxpr_of(program: Any) -> Any:
    return program.jaxpr if isinstance(program, core.ClosedJaxpr) else program


def apply_equation(equation: Any, *arrays: Any) -> list[Any]:
    """Let JAX apply an equation. This is right for every primitive, and keeps its derivative rule."""
    variables = [core.Var(atom.aval) for atom in equation.invars]
    body = [equation.replace(invars=variables)]
    alone = core.Jaxpr([], variables, equation.outvars, body, equation.effects, _no_names())
    return jax.core.eval_jaxpr(alone, [], *arrays)


@functools.cache
def _no_names() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr.debug_info.with_unknown_names()


def called_program(equation: Any) -> Any | None:
    """The program that an equation merely calls, if any. It has the same values, but lacks any derivative rule."""
    name = name_of(equation)
    return equation.params[CALLS[name]] if name in CALLS else None


def inner_programs(equation: Any) -> list[Any]:
    """Every program among an equation's parameters, whatever the equation does with them."""
    parts = jax.tree.leaves(list(equation.params.values()))
    return [part for part in parts if isinstance(part, core.Jaxpr | core.ClosedJaxpr)]


def follow(program: Any, inputs: Sequence[Labels], relabel: Callable[[Any, Labels], Labels]) -> list[Labels]:
    """What each output depends on, as labels that flow from the inputs.

    The outputs of an equation get ``relabel(equation, labels)``, from the labels of all its inputs. A call is followed
    exactly. Any other inner program, such as the body of a loop, may be given any input and reach any output.
    """

    def apply(equation: Any, given: list[Labels]) -> list[Labels]:
        if (called := called_program(equation)) is not None:
            return follow(called, given, relabel)
        merged = Labels().union(*given)
        labels = relabel(equation, merged)
        for inner in inner_programs(equation):
            labels = labels.union(*_follow_repeatedly(inner, merged, relabel))
        return [labels for _ in equation.outvars]

    return walk(program, inputs, apply, lambda _: Labels())


def _follow_repeatedly(program: Any, labels: Labels, relabel: Callable[[Any, Labels], Labels]) -> list[Labels]:
    """A loop feeds its outputs back in, so go round until no label is new."""
    outputs = follow(program, [labels for _ in jaxpr_of(program).invars], relabel)
    grown = labels.union(*outputs)
    return outputs if grown == labels else _follow_repeatedly(program, grown, relabel)


def types_of(equation: Any) -> list[Any]:
    """The shape and dtype of each input and output."""
    return [atom.aval for atom in [*equation.invars, *equation.outvars]]


def can_write_out(dtype: Any) -> bool:
    """Whether a sum or a dot of this type is a chain of plain additions.

    Booleans have no addition, and XLA adds up short floats in a longer type.
    """
    return jnp.issubdtype(dtype, jnp.integer) or (jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4)
