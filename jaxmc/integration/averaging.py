"""Averages an integrand over a design, on the driver for independent draws."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.kinds import Kind
from jaxmc._core.tree import PyTree, constant, flatten, is_traced, namespace, static, struct
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.runtime.migration import WIDER_ON_ACCELERATORS, saved_columns
from jaxmc.engine.runtime.options import Options, RunOptions, read_options
from jaxmc.integration.designs import (
    SEQUENCES,
    Batching,
    Scrambled,
    balance,
    plan_plain,
    plan_scrambled,
)
from jaxmc.integration.errors import Evidence
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.jumps import find_jumps
from jaxmc.integration.resolution import Resolution
from jaxmc.integration.result import Integral, make_integral, raise_error
from jaxmc.integration.task import Reading, Task, make_draws
from jaxmc.integration.vegas_plan import plan_vegas
from jaxmc.rng.quasi import QuasiRandom
from jaxmc.rng.source import KeySource, Source, open_source
from jaxmc.stats.estimate import is_estimate, make_estimate, with_flags
from jaxmc.stats.flags import Flag
from jaxmc.stats.rounding import flag_underflow
from jaxmc.stats.sums import PowerSums, is_power_sums
from jaxmc.stats.tolerance import Tolerance

DEFAULT_POINTS = 2**20


class IntegrationOptions(RunOptions, total=False):
    """`RunOptions`, and a tolerance.

    Attributes:
        rtol: Stop once every standard error is within ``atol + rtol * abs(value)``. `n` is then a cap.
        atol: See `rtol`.
    """

    rtol: float | None
    atol: float | None


@struct
class Means:
    """Reads each leaf as its mean times `scale`. See `find_kinds` for the `kinds`."""

    scale: Any
    kinds: tuple[Kind, ...] = static()

    def __call__(self, totals: PyTree, *, independent: bool) -> PyTree:
        leaves, structure = flatten(totals, is_power_sums)
        return structure.unflatten([self._read(*pair, independent) for pair in zip(leaves, self.kinds, strict=True)])

    def _read(self, sums: PowerSums, kind: Kind, independent: bool) -> Integral:
        xp = namespace(sums)
        evidence = Evidence.of(sums)
        mean = evidence.estimate(kind, independent=independent)
        scale = xp.asarray(self.scale, mean.error.dtype)
        error = mean.error * xp.abs(constant(scale))
        is_nonzero = (mean.value != 0) | (evidence.statistics.deviation > 0)
        flag_bits = mean.flag_bits | flag_underflow(xp.minimum(error, mean.error), is_nonzero)
        scaled = make_estimate(
            value=mean.value * scale,
            error=error,
            ess=mean.ess,
            dof=mean.dof,
            flag_bits=xp.where(scale == 0, np.uint32(0), flag_bits),
        )
        return make_integral(scaled, evidence.statistics.count, evidence.n_bad)


@struct
class _Limits:
    """What is known of a run's accuracy from outside its own points.

    Attributes:
        jumps: From `find_jumps`, or None.
    """

    resolution: Resolution
    jumps: PyTree
    flag_bits: Any

    def apply(self, results: PyTree, reading: Any) -> PyTree:
        def allow_for_jump(result: Integral, height: Any) -> Integral:
            return raise_error(result, height * (abs(constant(reading.scale)) / result.n_points).astype(height.dtype))

        results = jax.tree.map(self.resolution.limit, results, is_leaf=is_estimate)
        if self.jumps is not None:
            results = jax.tree.map(allow_for_jump, results, self.jumps, is_leaf=is_estimate)
        return with_flags(results, self.flag_bits)


def read_request(
    key: Any, n: int, method: str, methods: tuple[str, ...], given: Mapping[str, Any]
) -> tuple[Source, int, Options]:
    """Check the arguments that every estimator has."""
    options = read_options(given, IntegrationOptions)
    n = checks.count("n", n, minimum=2)
    checks.choice("method", method, methods)
    source = open_source(key)
    if isinstance(source, QuasiRandom):
        raise ValueError(
            "key is one quasi-random sequence, which gives no error bar; "
            f"pass a JAX key and method={type(source).__name__.lower()!r}"
        )
    if method != "plain" and not isinstance(source, KeySource):
        raise ValueError(f"method is {method!r}, which needs a JAX key; use 'plain' with a classic generator")
    return source, balance(n, options) if method == "sobol" else n, options


def average(
    source: Any, integrand: Integrand, reading: Reading, resolution: Resolution, n: int, method: str, options: Options
) -> PyTree:
    """The results, with their flags but no warning."""
    plan = _make_plan(source, integrand, n, method, 1, options)
    if saved_columns(options.checkpoint) > plan.design.n_columns:
        plan = _make_plan(source, integrand, n, method, WIDER_ON_ACCELERATORS, options)
    tolerance = options.tolerance or Tolerance(None, None)
    draws = make_draws(
        Task(plan.design, integrand, reading, tolerance.atol, tolerance.rtol),
        _finished if options.tolerance else None,
        n_steps=plan.n_steps,
        first_check=plan.first_check,
        settings=lambda: {"method": method, "n": n},
        training=plan.training,
    )
    totals, task = run_draws(draws, options)
    design = task.design
    is_on_a_line = isinstance(design, Scrambled) and integrand.n_dimensions == 1 and isinstance(reading, Means)
    jumps = find_jumps(design, integrand) if is_on_a_line else None
    limits = _Limits(resolution, jumps, design.flags())
    return _read(task, totals, limits)


def _make_plan(source: Any, integrand: Integrand, n: int, method: str, scale: int, options: Options) -> Batching:
    if method in SEQUENCES:
        return plan_scrambled(method, source, integrand, n, scale, options)
    if method == "vegas":
        return plan_vegas(source, integrand, n, scale, options)
    return plan_plain(source, integrand, n, scale)


def _read(task: Task, totals: PyTree, limits: _Limits | None = None) -> PyTree:
    arguments = task.reading, task.tolerance, totals, limits
    if is_traced(arguments):
        return _read_traced(*arguments, task.design.independent)
    # NumPy does this in less time than JAX would take to compile it.
    reading, tolerance, totals, limits = jax.tree.map(np.asarray, arguments)
    with np.errstate(all="ignore"):
        return _read_results(reading, tolerance, totals, limits, task.design.independent)


def _read_results(
    reading: Reading, tolerance: Tolerance | None, totals: PyTree, limits: _Limits | None, independent: bool
) -> PyTree:
    results = reading(totals, independent=independent)
    if limits is not None:
        results = limits.apply(results, reading)
    return results if tolerance is None else tolerance.flag(results)


_read_traced = jax.jit(_read_results, static_argnums=4)


def _finished(task: Task, totals: PyTree) -> Any:
    """More points cure only a wide or a doubtful error bar, and nothing cures a NaN."""
    leaves = [result.flag_bits for result in jax.tree.leaves(_read(task, totals), is_leaf=is_estimate)]
    bits = namespace(leaves).concatenate([leaf.ravel() for leaf in leaves])
    curable = bits & np.uint32(Flag.TOLERANCE_NOT_REACHED | Flag.FEW_SAMPLES) != 0
    finite = bits & np.uint32(Flag.NON_FINITE) == 0
    return ~(curable & finite).any()
