"""An average over a design, as a job for the driver of independent draws."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, struct
from jaxmc.engine.draws.job import BatchCost, Batches, Draws, Method
from jaxmc.integration.designs import N_ROWS, N_SHARES, Design
from jaxmc.integration.integrand import Integrand
from jaxmc.stats.sums import PowerSums
from jaxmc.stats.tolerance import Tolerance

_OWN_LAUNCHES = 12
# Generous: as if nothing were fused, and every operation kept a result of its own.
_BYTES_PER_OPERATION = 16
_BYTES_PER_NUMBER = 64


class Reading(Protocol):
    """A pytree that turns the totals of every leaf into the results."""

    def __call__(self, totals: PyTree, *, independent: bool) -> PyTree: ...


@struct
class Task:
    """A checkpoint holds a digest of these leaves, in this order."""

    design: Design
    integrand: Integrand
    reading: Reading
    atol: Any
    rtol: Any

    @property
    def tolerance(self) -> Tolerance | None:
        return None if self.atol is None else Tolerance(rtol=self.rtol, atol=self.atol)


def make_draws(task: Task, finished: Callable[[Task, PyTree], Any] | None = None, **fields: Any) -> Draws:
    """`fields` are further ones of `Draws`."""
    design = task.design
    integrand = task.integrand
    function = integrand.function
    n_numbers = integrand.n_dimensions + integrand.n_values
    cost = BatchCost(
        n_rows=N_ROWS,
        n_columns=design.n_columns,
        nanoseconds=design.size * (integrand.n_dimensions + function.operations / 8 + 1),
        n_launches=_OWN_LAUNCHES * len(jax.tree.leaves(function.output)) + function.launches,
        n_bytes=design.size * (_BYTES_PER_NUMBER * n_numbers + _BYTES_PER_OPERATION * function.operations),
    )
    totals = jax.tree.map(lambda leaf: _no_sums(leaf, design.n_columns), function.output)
    method = Method(_advance, _advance_abreast, finished)
    return Draws("integration", method, task, totals, cost=cost, narrow=_narrow, **fields)


def _no_sums(leaf: jax.ShapeDtypeStruct, n_columns: int) -> PowerSums:
    sums = PowerSums.empty((N_SHARES, *leaf.shape), leaf.dtype, n_columns)
    return dataclasses.replace(sums, n_bad=np.zeros(sums.peak.shape, np.uint32))


def _narrow(task: Task, most_columns: int) -> Task:
    return dataclasses.replace(task, integrand=task.integrand.narrow(most_columns))


def _advance(task: Task, share: jax.Array, step: jax.Array, totals: PyTree) -> PyTree:
    batch = task.design.draw(task.integrand, share, step)
    live = batch.order < batch.n_live

    def add(values: jax.Array, sums: PowerSums) -> PowerSums:
        return sums.add(task.integrand.store(values), live, batch.n_live)

    return jax.tree.map(add, batch.values, totals)


def _advance_abreast(task: Task, share: jax.Array, steps: Batches, totals: PyTree) -> PyTree:
    batches = jax.vmap(lambda step: task.design.draw(task.integrand, share, step))(steps.numbers)
    n_live = jnp.where(steps.are_live, batches.n_live, 0)
    live = batches.order < n_live[:, None, None]

    def add(values: jax.Array, sums: PowerSums) -> PowerSums:
        return sums.add_batches(task.integrand.store(values), live, n_live)

    return jax.tree.map(add, batches.values, totals)
