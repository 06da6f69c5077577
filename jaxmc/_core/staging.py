"""Users' functions as pytrees, so that a new closure with new numbers reuses the compiled program.

`jax.jit` knows a function by its identity: a fresh lambda recompiles, and an old one whose captured value has
changed silently keeps the old value. A staged function is known by its operations, and its numbers are inputs.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc._core.tree import PyTree, static, struct

# XLA turns a known exponent into multiplications or a square root.
_KEEP_LITERALS = {"pow"}
# Rules for derivatives are fresh closures at every trace, so they are known by where they were written.
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


@dataclasses.dataclass(frozen=True)
class _Code:
    signature: Hashable
    trees: tuple[Any, Any]
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@struct
class Staged:
    """A function traced for one set of shapes. Its leaves are the arrays and floats that it captured."""

    captured: list[Any]
    floats: dict[str, Any]
    code: _Code = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        floats = [vector[i] for _, vector in sorted(self.floats.items()) for i in range(len(vector))]
        given = [*self.captured, *floats, *self.code.trees[0].flatten_up_to(arguments)]
        return self.code.trees[1].unflatten(jax.core.eval_jaxpr(self.code.jaxpr, [], *given))

    @property
    def output(self) -> PyTree:
        """The shapes and types that the function returns."""
        shapes = [jax.ShapeDtypeStruct(out.aval.shape, out.aval.dtype) for out in self.code.jaxpr.outvars]
        return self.code.trees[1].unflatten(shapes)

    @property
    def operations(self) -> int:
        """A rough count of the arithmetic in one call."""
        return _count_operations(self.code.jaxpr)


def stage(function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Trace `function` on arrays or `ShapeDtypeStruct`s. Later calls must have the same shapes and dtypes."""
    # The new lambda defeats JAX's trace cache, which would hide a changed global.
    closed, output = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    found: dict[str, list[tuple[Any, Any]]] = {}

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        variable = core.Var(aval)
        found.setdefault(aval.dtype.name, []).append((variable, atom.val))
        return variable

    equations = [
        equation
        if equation.primitive.name in _KEEP_LITERALS
        else equation.replace(invars=[lift(atom) for atom in equation.invars])
        for equation in jaxpr.eqns
    ]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    inputs = [*jaxpr.constvars, *(variable for name in sorted(found) for variable, _ in found[name]), *jaxpr.invars]
    opened = core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    floats = {name: np.array([value for _, value in pairs], name) for name, pairs in found.items()}
    trees = jax.tree.structure(examples), jax.tree.structure(output)
    captured = [value if isinstance(value, jax.Array) else np.asarray(value) for value in closed.consts]
    return Staged(captured, floats, _Code(_describe_jaxpr(opened), trees, opened))


def staged_in(tree: PyTree) -> list[Staged]:
    """The staged functions within a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return [node for node in nodes if isinstance(node, Staged)]


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return str(atom.aval), _describe(np.asarray(atom.val))
        return str(atom.aval), numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(
        (
            equation.primitive,
            tuple(map(name, [*equation.invars, *equation.outvars])),
            tuple((key, _origin(v) if key in _RULE_PARAMETERS else _describe(v)) for key, v in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _origin(rule: Any) -> Hashable:
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr), _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, list | tuple):
        return tuple(map(_describe, value))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
        array = np.asarray(value)
        return array.dtype.name, array.shape, array.tobytes()
    return value if isinstance(value, Hashable) else id(value)


def _count_operations(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        atoms = [*equation.invars, *equation.outvars]
        own = max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
        inner = sum(map(_count_operations, core.jaxprs_in_params(equation.params)))
        total += max(own, inner * equation.params.get("length", 1))
    return total
