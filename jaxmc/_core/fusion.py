"""Keeps XLA from joining operations that run faster apart."""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree


def unfused(function: Callable[..., jax.Array], *arguments: PyTree) -> jax.Array:
    """``function(*arguments)``, kept apart from the operations that would slow it down.

    On a CPU it would not vectorise if fused with the slices and reshapes around it. So it sits in a branch that is
    always taken, whose arguments XLA computes first. A GPU would wait for its host at every branch, so on other
    hardware XLA may see the condition, and removes the branch. That holds in a caller's own loop too.
    """
    traced_once = jax.jit(function)
    result = traced_once.eval_shape(*arguments)
    always = lax.platform_dependent(np.True_, cpu=lax.optimization_barrier, default=jnp.asarray)
    return as_one_kernel(lax.cond(always, traced_once, lambda *_: jnp.zeros(result.shape, result.dtype), *arguments))


def add_in_turn(terms: Iterable[jax.Array]) -> jax.Array:
    """One to the next, which a CPU does in vectors. XLA's own sum adds one number at a time."""
    return functools.reduce(operator.add, terms)


def as_one_kernel(values: jax.Array) -> jax.Array:
    """On an accelerator, keeps XLA from computing the values again, or piece by piece, for each of their readers."""
    return lax.optimization_barrier(values) if for_accelerator() else values
