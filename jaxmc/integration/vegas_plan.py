"""Divides the points of VEGAS between training and passes, and carries its map through a checkpoint."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import checks
from jaxmc._core.loops import tracing_for
from jaxmc._core.text import warn
from jaxmc._core.tree import PyTree, default_float
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.runtime.checkpoint import Saved, digest
from jaxmc.engine.runtime.fitting import power_of_two_within
from jaxmc.engine.runtime.options import Options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.integration.designs import N_ROWS, N_SHARES, Batching, count_columns, divide_up
from jaxmc.integration.errors import epsilon, scatter
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.task import Task, make_draws
from jaxmc.integration.vegas import Vegas
from jaxmc.integration.vegas_training import (
    N_ITERATIONS,
    Histogram,
    Shape,
    Sizes,
    Trained,
    exact_histogram,
    train,
)
from jaxmc.rng.source import SECTION, KeySource
from jaxmc.stats.pooling import pool
from jaxmc.stats.sums import PowerSums, is_power_sums

_FEWEST_POINTS = 4096
_LARGEST_ITERATION = 2**18
_LARGEST_PASS = 2**18
_BUDGET_UNDER_TOLERANCE = 2**20
_FEWEST_IN_STRATUM = 4
_POINTS_IN_BIN = 8  # For each axis, as the noise of all of their maps adds up.
_MOST_ERRORS = 7
_MAPS_DIFFER = 0.1


def plan_vegas(source: KeySource, integrand: Integrand, n: int, scale: int, options: Options) -> Batching:
    checks.count("n", n, minimum=_FEWEST_POINTS)
    budget = min(n, _BUDGET_UNDER_TOLERANCE) if options.tolerance else n
    iteration = power_of_two_within(min(max(budget // 48, 256), _LARGEST_ITERATION))
    n_training = N_ITERATIONS * iteration
    n_each = (n - n_training) // N_SHARES
    n_budgeted = (budget - n_training) // N_SHARES
    n_columns = count_columns(integrand, n_budgeted // 16, scale)
    size = N_ROWS * n_columns
    pass_steps = n_budgeted // size // divide_up(n_budgeted, _LARGEST_PASS)
    n_steps = n_each // size // pass_steps * pass_steps
    checks.count("n", n, maximum=size * (2**32 - N_SHARES))

    training_columns = count_columns(integrand, iteration, scale)
    sizes = Sizes(
        iteration=Shape(iteration // (N_ROWS * training_columns), N_ROWS, training_columns),
        one_pass=Shape(pass_steps, N_ROWS, n_columns),
        n_bins=power_of_two_within(min(max(iteration // (_POINTS_IN_BIN * integrand.n_dimensions), 16), 512)),
        n_bits=(min(iteration, pass_steps * size) // _FEWEST_IN_STRATUM).bit_length() - 1,
    )
    design = Vegas(
        None, None, n_columns, source, n > SECTION, n_bits=sizes.n_bits, **_untrained(integrand, sizes)._asdict()
    )
    return Batching(design, n_steps, pass_steps, _Training(sizes, options))


def _untrained(integrand: Integrand, sizes: Sizes) -> Trained:
    """Even bins and strata, which stand in for the trained ones in a checkpoint's identity."""
    edges = np.linspace(0, 1, sizes.n_bins + 1, dtype=default_float())
    points = np.arange(math.prod(sizes.one_pass), dtype=np.uint32).reshape(sizes.one_pass)
    return Trained(
        edges=np.tile(edges, (integrand.n_dimensions, 1)),
        strata=points & np.uint32(2**sizes.n_bits - 1),
        weights=np.ones(sizes.one_pass, edges.dtype),
        flag_bits=np.zeros((), np.uint32),
    )


@dataclasses.dataclass(frozen=True)
class _Training:
    """The driver's `Training`, for a task whose design is `Vegas`."""

    sizes: Sizes
    options: Options

    def train(self, task: Task, histogram: Histogram = exact_histogram) -> Task:
        design: Any = task.design
        # Training runs where JAX runs by default, whatever devices the job has.
        with tracing_for(accelerator=Workers.find(None, traced=True).devices[0].platform != "cpu"):
            return self.from_file(task, train(design.source, task.integrand, self.sizes, default_float(), histogram))

    def to_file(self, task: Task) -> Trained:
        return Trained(*(getattr(task.design, name) for name in Trained._fields))

    def from_file(self, task: Task, part: Trained) -> Task:
        return dataclasses.replace(task, design=dataclasses.replace(task.design, **part._asdict()))

    def recover(self, task: Task, saved: Saved, totals: PyTree) -> tuple[Task, bool]:
        """Whole passes are unbiased under any map. The rest of a pass must have the very map of its beginning."""
        n_done = saved.position["step"]
        pass_steps = self.sizes.one_pass.n_steps
        as_before = self.train(task, _histogram_of_version_1)
        without_flags = self.from_file(task, self.to_file(as_before)._replace(flag_bits=None))
        if digest(without_flags) == saved.position["captured"]:
            return as_before, True

        task = self.train(task)
        draws = make_draws(task, n_steps=min(n_done, pass_steps))
        fresh, _ = run_draws(draws, dataclasses.replace(self.options, progress=False, checkpoint=None))
        # How far the mean of an unfinished pass may be from that of the fresh sums, in deviations of the values.
        slack = _MAPS_DIFFER if n_done < pass_steps else math.sqrt(n_done % pass_steps * pass_steps) / n_done
        agreements = jax.tree.map(functools.partial(_agree, slack), totals, fresh, is_leaf=is_power_sums)
        if not all(jax.tree.leaves(agreements)):
            raise saved.mismatch("one of the job's functions, or a number that it uses, has changed")
        if n_done % pass_steps:
            warn(
                f"checkpoint {saved.path} ends within a pass of VEGAS and holds no map, and training gives another one "
                "here, so the integral starts again; only the machine and the JAX that wrote it could have gone on"
            )
        return task, n_done % pass_steps == 0


@np.errstate(all="ignore")
def _agree(slack: float, *both: PowerSums) -> bool:
    old, new = (pool(sums) for sums in jax.device_get(both))
    error = np.hypot(scatter(old.shifts, old.n_shares), scatter(new.shifts, new.n_shares))
    rounding = epsilon(error) * np.hypot(old.mean, old.deviation)
    allowed = _MOST_ERRORS * (error + rounding) + slack * np.maximum(old.deviation, new.deviation)
    return not (abs(old.mean - new.mean) > allowed).any()


def _histogram_of_version_1(design: Vegas, first_batch: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Its rounding must stay as it is. It depends on the order of additions, so only a digest can vouch for its map."""

    def add(step: jax.Array, sums: jax.Array) -> jax.Array:
        bins = design.number_bins(design.positions(first_batch + step, step))
        terms = lax.complex(values[step] ** 2, jnp.ones_like(values[step]))  # One scatter serves both sums.
        return sums.at[bins].add(jnp.broadcast_to(terms, bins.shape), mode="promise_in_bounds")

    zeros = jnp.zeros_like(design.edges[:, 1:])
    sums = lax.fori_loop(np.uint32(0), np.uint32(len(values)), add, lax.complex(zeros, zeros).ravel())
    return sums.real.reshape(zeros.shape), sums.imag.reshape(zeros.shape)
