"""Runs the formula of a distribution over an array, from any source."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.checks import Domain
from jaxmc._core.tree import PyTree, align
from jaxmc.rng.filling import BLOCK, fill_in_blocks, is_worth_blocks
from jaxmc.rng.source import Sequential, Source
from jaxmc.sample.arguments import Shape, mark_invalid, read_parameter, read_shape
from jaxmc.sample.draws import Draws, number_points
from jaxmc.sample.keys import hold, spend
from jaxmc.sample.retries import Trial, retry

_FEW_DRAWS = 4  # Blocks of longer vectors would be too large.


@dataclasses.dataclass(frozen=True)
class Law:
    """A distribution as a formula, which gets its parameters with the rank of the points.

    Attributes:
        formula: ``formula(draws, *parameters)``; with a `trial`, ``formula(accepted_value, *parameters)``.
        domains: The parameters by name, in order.
        n_draws: The numbers that one value, or one trial, takes.
        trial: ``trial(draws, *parameters) -> (value, accepted)``. Even a rejected value is in the support.
        shortcut: For a dear trial of one float, which a CPU repeats only where it must:
            ``shortcut(draws, *parameters) -> (values, whether the first trial would accept just these everywhere)``.
    """

    formula: Callable[..., jax.Array]
    domains: Mapping[str, Domain] = dataclasses.field(compare=False, default_factory=dict)
    n_draws: int = 1
    trial: Trial | None = None
    shortcut: Trial | None = None


class _Plan(NamedTuple):
    law: Law
    shape: tuple[int, ...]
    real: np.dtype
    dtype: np.dtype


def draw(
    key: Any,
    law: Law,
    parameters: tuple[Any, ...],
    shape: Shape,
    real: np.dtype,
    dtype: Any = None,
    *,
    tables: tuple[PyTree, ...] = (),
) -> jax.Array:
    """Check the arguments and sample. The formula works in `real`, and its result is cast to `dtype`.

    It gets `tables`, which all points share, after the parameters.
    """
    named = {
        name: read_parameter(name, value, domain, real)
        for (name, domain), value in zip(law.domains.items(), parameters, strict=True)
    }
    sides = read_shape(shape, {name: value.shape for name, value in named.items()})
    plan = _Plan(law, sides, real, real if dtype is None else dtype)
    size = math.prod(sides)

    def run(source: Source) -> tuple[jax.Array, Any]:
        inputs = source, tuple(named.values()), tables
        is_plain = not law.trial and law.n_draws <= _FEW_DRAWS and not any(x.ndim for x in named.values())
        if is_plain and is_worth_blocks(size, inputs):
            return fill_in_blocks(_block, plan._replace(shape=(BLOCK,)), inputs, sides), None
        return _apply(plan, *inputs)

    if law.trial:
        key, _ = hold(key)
        return spend(key, size, 2 * law.n_draws, run)  # Fewer than two trials a value.
    return spend(key, size, law.n_draws, run)


def _block(plan: _Plan, inputs: tuple[Any, ...], first: jax.Array) -> jax.Array:
    samples, _ = _apply(plan, *inputs, first)
    return samples


@functools.partial(jax.jit, static_argnums=0)
def _apply(
    plan: _Plan, source: Source, parameters: tuple[jax.Array, ...], tables: tuple[PyTree, ...], first: Any = None
) -> tuple[jax.Array, Source | None]:
    """The samples from point `first` on, and what is left of a sequential source."""
    law = plan.law
    shape = plan.shape
    points = number_points(shape)
    draws = Draws(source, points if first is None else points + first, law.n_draws, plan.real)
    parameters = tuple(value.reshape((1,) * (len(shape) - value.ndim) + value.shape) for value in parameters)
    held = [domain.holds(value) for domain, value in zip(law.domains.values(), parameters, strict=True)]
    valid = functools.reduce(jnp.logical_and, held, jnp.ones((1,) * len(shape), bool))
    raw: Any = draws
    rest = None
    if law.trial:
        raw, rest = retry(law.trial, law.shortcut, draws, valid, lax.stop_gradient(parameters))
    elif isinstance(source, Sequential):
        rest = source._advance(math.prod(shape) * law.n_draws)
    values = law.formula(raw, *parameters, *tables).astype(plan.dtype)
    return mark_invalid(values, align(valid, values)), rest
