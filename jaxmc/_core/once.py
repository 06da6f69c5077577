"""Programs that a job runs only once or twice, where optimising them may cost more than it saves."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxmc._core.threads import compiler_options
from jaxmc._core.tree import PyTree, is_traced, under_jit

# Unoptimised, so many take a few milliseconds. Optimising a program takes hundreds.
_WORTH_OPTIMISING = 2 * 10**6


def is_staged(*arguments: PyTree) -> bool:
    """Whether a call with these arguments would be part of a caller's `jit`, `vmap` or `grad`."""
    return is_traced(arguments) or under_jit()


def call_once(function: Callable[..., PyTree], *arguments: PyTree, n_operations: float = 0) -> PyTree:
    """A module-level function under `jit`, unoptimised if it does little arithmetic."""
    if is_staged(arguments):
        return jax.jit(function)(*arguments)
    return _jit(function, n_operations >= _WORTH_OPTIMISING)(*arguments)


@functools.cache
def _jit(function: Callable[..., PyTree], optimised: bool) -> Any:
    options = compiler_options(jax.default_backend(), threaded=not optimised, optimised=optimised)
    return jax.jit(function, compiler_options=options)
