"""Users' functions as pytrees, so that a new closure with new numbers reuses the compiled program.

`jax.jit` knows a function by its identity: a fresh lambda recompiles, and an old one whose captured value has
changed silently keeps the old value. A staged function is known by its operations, and its numbers are inputs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc._core.jaxprs.primitives import name_of
from jaxmc._core.jaxprs.signature import describe_program
from jaxmc._core.jaxprs.walk import inner_programs, jaxpr_of, types_of
from jaxmc._core.precision import full_precision, keep_full_precision
from jaxmc._core.tree import PyTree, static, struct

_FUSED_OPERATIONS = 10
_USUAL_TURNS = 30


@dataclasses.dataclass(frozen=True)
class _Code:
    """A traced function, and the pytree structures of its arguments and its results."""

    signature: Hashable
    arguments: Any
    results: Any
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    # An optimiser asks for these at every iteration.
    @functools.cached_property
    def operations(self) -> int:
        return _count_operations(self.jaxpr)

    @functools.cached_property
    def launches(self) -> float:
        return _count_launches(self.jaxpr)


@struct
class Staged:
    """A function traced for one set of shapes. Its leaves are the arrays and floats that it captured."""

    captured: list[Any]
    floats: dict[str, Any]
    code: _Code = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        floats = [vector[i] for _, vector in sorted(self.floats.items()) for i in range(len(vector))]
        given = [*self.captured, *floats, *self.code.arguments.flatten_up_to(arguments)]
        return self.code.results.unflatten(jax.core.eval_jaxpr(self.code.jaxpr, [], *given))

    @property
    def output(self) -> PyTree:
        """The shapes and types that the function returns."""
        shapes = [jax.ShapeDtypeStruct(out.aval.shape, out.aval.dtype) for out in self.code.jaxpr.outvars]
        return self.code.results.unflatten(shapes)

    @property
    def operations(self) -> int:
        """A rough count of the arithmetic in one call."""
        return self.code.operations

    @property
    def launches(self) -> float:
        """A rough count of the kernels that an accelerator starts, one after another, in one call."""
        return self.code.launches

    @property
    def has_open_loop(self) -> bool:
        """Whether it holds a loop whose length is data."""
        return _has_open_loop(self.code.jaxpr)


@full_precision()
def stage(function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Trace `function` on arrays or `ShapeDtypeStruct`s. Later calls must have the same shapes and dtypes."""
    # The new lambda defeats JAX's trace cache, which would hide a changed global.
    closed, output = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    jaxpr, floats = _lift_floats(closed.jaxpr)
    captured = [value if isinstance(value, jax.Array) else np.asarray(value) for value in closed.consts]
    signature = describe_program(jaxpr)
    code = _Code(signature, jax.tree.structure(examples), jax.tree.structure(output), keep_full_precision(jaxpr))
    return Staged(captured, floats, code)


def staged_in(tree: PyTree) -> list[Staged]:
    """The staged functions within a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return [node for node in nodes if isinstance(node, Staged)]


def _lift_floats(jaxpr: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """A jaxpr whose first inputs are the constants and the floats of this one, and those floats by dtype."""
    variables: dict[str, list[Any]] = {}
    values: dict[str, list[Any]] = {}

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        variable = core.Var(aval)
        variables.setdefault(aval.dtype.name, []).append(variable)
        values.setdefault(aval.dtype.name, []).append(atom.val)
        return variable

    def lift_inputs(equation: Any) -> Any:
        if name_of(equation) == "pow":  # XLA turns a known exponent into multiplications or a square root.
            return equation
        return equation.replace(invars=[lift(atom) for atom in equation.invars])

    equations = [lift_inputs(equation) for equation in jaxpr.eqns]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    lifted = [variable for dtype in sorted(variables) for variable in variables[dtype]]
    inputs = [*jaxpr.constvars, *lifted, *jaxpr.invars]
    opened = core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    return opened, {dtype: np.array(numbers, dtype) for dtype, numbers in values.items()}


def _count_operations(program: Any) -> int:
    total = 0
    for equation in jaxpr_of(program).eqns:
        own = max((math.prod(getattr(aval, "shape", ())) for aval in types_of(equation)), default=0)
        inner = sum(map(_count_operations, inner_programs(equation)))
        total += max(own, inner * equation.params.get("length", 1))
    return total


def _has_open_loop(program: Any) -> bool:
    equations = jaxpr_of(program).eqns
    return any(name_of(each) == "while" or any(map(_has_open_loop, inner_programs(each))) for each in equations)


def _count_launches(program: Any) -> float:
    total = 1.0
    for equation in jaxpr_of(program).eqns:
        n_turns = _USUAL_TURNS if name_of(equation) == "while" else equation.params.get("length", 1)
        inner = sum(map(_count_launches, inner_programs(equation)))
        total += n_turns * inner if n_turns > 1 else max(inner - 1, 1 / _FUSED_OPERATIONS)
    return total
