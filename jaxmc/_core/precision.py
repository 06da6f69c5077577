"""Matrix products and convolutions at the full precision of their floats, unless the user asks for another.

Left alone, a TPU multiplies float32 matrices in bfloat16 and a GPU in TF32. Rounding a precision matrix that far can
turn a variance of 1 into 1.15, and no flag could see it.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.extend import core, linear_util

from jaxmc._core.jaxprs.primitives import PRODUCTS
from jaxmc._core.tree import flatten

_FULL = "highest"
# JAX traces a jitted function only once, so it is rewritten only once. None stands for a program that needs no change.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A block, or a decorator, in which full precision is the default. A default that the user has set stays."""
    with jax.default_matmul_precision(_default_precision()):
        yield


def keep_full_precision(program: Any) -> Any:
    """The same program, with that default also in the parts that `full_precision` cannot reach.

    JAX traces a custom derivative rule only when it differentiates, which may be after jaxmc has returned. And what
    `jax.linearize` returns was traced before jaxmc was called.
    """
    return _rewrite(program) if _default_precision() == _FULL else program


def _default_precision() -> str:
    return jax.config.jax_default_matmul_precision or _FULL  # type: ignore[attr-defined]


def _rewrite(tree: Any) -> Any:
    """Every program and rule in a pytree. What needs no change stays the same object, which JAX's caches rely on."""
    parts, structure = flatten(tree)
    rewritten = [_rewrite_part(part) for part in parts]
    return tree if _are_same(rewritten, parts) else structure.unflatten(rewritten)


def _rewrite_part(part: Any) -> Any:
    if isinstance(part, linear_util.WrappedFun):
        return _call_rule(part)
    if not isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        return part
    if part not in _rewritten:
        _rewritten[part] = _rewrite_program(part)
    return _rewritten[part] or part


def _rewrite_program(program: Any) -> Any | None:
    if not isinstance(program, core.Jaxpr):
        jaxpr = _rewrite_program(program.jaxpr)
        return jaxpr and program.replace(jaxpr=jaxpr)
    equations = [_rewrite_equation(equation) for equation in program.eqns]
    return None if _are_same(equations, program.eqns) else program.replace(eqns=equations)


def _rewrite_equation(equation: Any) -> Any:
    params = {name: _rewrite(value) for name, value in equation.params.items()}
    if equation.primitive.name in PRODUCTS and params.get("precision", "unknown") is None:
        params["precision"] = (lax.Precision(_FULL), lax.Precision(_FULL))
    return equation if _are_same(params.values(), equation.params.values()) else equation.replace(params=params)


@linear_util.transformation2
def _call_rule(rule: Callable[..., Any], *arguments: Any) -> Any:
    with full_precision():
        return keep_full_precision(rule(*arguments))


def _are_same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
