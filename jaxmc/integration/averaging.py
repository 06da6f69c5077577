"""Averages an integrand over a design, on the driver for independent streams."""

from collections.abc import Mapping
from typing import Any, Protocol

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, flatten, is_traced, namespace, static, struct
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.runtime.options import Options, RunOptions, read_options
from jaxmc.integration.designs import (
    N_STREAMS,
    SEQUENCES,
    Design,
    Plan,
    balance,
    has_tolerance,
    plan_plain,
    plan_scrambled,
)
from jaxmc.integration.errors import constant, judge, summarise
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.result import Integral, make_integral
from jaxmc.integration.totals import Totals, is_totals
from jaxmc.integration.vegas import plan_vegas
from jaxmc.rng.quasi import QuasiRandom
from jaxmc.rng.source import KeySource, Source, open_source
from jaxmc.stats.estimate import is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if

DEFAULT_POINTS = 2**20


class IntegrationOptions(RunOptions, total=False):
    """`RunOptions`, and a tolerance.

    Attributes:
        rtol: Stop once every standard error is within ``atol + rtol * abs(value)``. `n` is then a cap.
        atol: See `rtol`.
    """

    rtol: float | None
    atol: float | None


class Reading(Protocol):
    """A pytree that turns the totals of every leaf into the results."""

    def __call__(self, totals: PyTree, *, independent: bool) -> PyTree: ...


@struct
class Means:
    """Reads each leaf as its mean times `scale`. See `find_kinds` for the `kinds`."""

    scale: Any
    kinds: tuple[str, ...] = static()

    def __call__(self, totals: PyTree, *, independent: bool) -> PyTree:
        leaves, structure = flatten(totals, is_totals)
        return structure.unflatten([self._read(*pair, independent) for pair in zip(leaves, self.kinds, strict=True)])

    def _read(self, totals: Totals, kind: str, independent: bool) -> Integral:
        xp = namespace(totals)
        summary = summarise(totals)
        error, dof, flags = judge(summary, kind, independent=independent)
        scale = xp.asarray(self.scale, error.dtype)
        ess = xp.where(summary.spread > 0, (summary.spread / error) ** 2, summary.count)
        error, flags = error * xp.abs(constant(scale)), xp.where(scale == 0, np.uint32(0), flags)
        return make_integral(summary.mean * scale, error, ess, dof, flags, summary.count, summary.n_bad)


@struct
class _Task:
    design: Design
    integrand: Integrand
    reading: Reading
    tolerances: tuple[Any, ...] | None


def read_request(
    key: Any, n: int, method: str, methods: tuple[str, ...], given: Mapping[str, Any]
) -> tuple[Source, int, Options]:
    """Check the arguments that every estimator has."""
    options, n = read_options(given, IntegrationOptions), checks.count("n", n, minimum=2)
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


def average(source: Any, integrand: Integrand, reading: Reading, n: int, method: str, options: Options) -> PyTree:
    """The results, with their flags but no warning."""
    plan = _make_plan(source, integrand, n, method, options)
    design = plan.design
    tolerances = (
        tuple(0.0 if x is None else x for x in (options.atol, options.rtol)) if has_tolerance(options) else None
    )
    task = _Task(design, integrand, reading, tolerances)
    totals, _ = run_draws(
        _advance,
        task,
        jax.tree.map(lambda leaf: Totals.empty(leaf, N_STREAMS, design.n_lanes), integrand.function.output),
        n_steps=plan.n_steps,
        options=options,
        label="integration",
        step_nanoseconds=design.size * (integrand.n_dimensions + integrand.function.operations / 8 + 1),
        settings=lambda: {"method": method, "n": n},
        finished=_finished if tolerances else None,
        first_check=plan.first_check,
    )
    flag_bits = plan.flag_bits if is_traced(plan.flag_bits) else np.asarray(plan.flag_bits)
    return with_flags(_read(task, totals), flag_bits)


def _make_plan(source: Any, integrand: Integrand, n: int, method: str, options: Options) -> Plan:
    if method in SEQUENCES:
        return plan_scrambled(method, source, integrand, n, options)
    return (plan_vegas if method == "vegas" else plan_plain)(source, integrand, n, options)


def _advance(task: _Task, stream: jax.Array, step: jax.Array, totals: PyTree) -> PyTree:
    batch = task.design.draw(task.integrand, stream, step)
    live = batch.order < batch.n_live

    def add(values: jax.Array, totals: Totals) -> Totals:
        return totals.add(task.integrand.store(values), live, batch.n_live)

    return jax.tree.map(add, batch.values, totals)


def _read(task: _Task, totals: PyTree) -> PyTree:
    arguments = task.reading, task.tolerances, totals
    if is_traced(arguments):
        return _read_traced(*arguments, task.design.independent)
    # NumPy does this in less time than JAX would take to compile it.
    reading, tolerances, totals = jax.tree.map(np.asarray, arguments)
    with np.errstate(all="ignore"):
        return _read_results(reading, tolerances, totals, task.design.independent)


def _read_results(reading: Reading, tolerances: Any, totals: PyTree, independent: bool) -> PyTree:
    def check(result: Integral) -> Integral:
        xp = namespace(result)
        atol, rtol = (xp.asarray(tolerance, result.error.dtype) for tolerance in tolerances)
        reached = result.error <= atol + rtol * xp.abs(constant(result.value))
        return with_flags(result, flag_if(~reached, Flag.TOLERANCE_NOT_REACHED))

    results = reading(totals, independent=independent)
    return jax.tree.map(check, results, is_leaf=is_estimate) if tolerances else results


_read_traced = jax.jit(_read_results, static_argnums=3)


def _finished(task: _Task, totals: PyTree) -> Any:
    """More points cure only a wide or a doubtful error bar, and nothing cures a NaN."""
    leaves = [result.flag_bits for result in jax.tree.leaves(_read(task, totals), is_leaf=is_estimate)]
    bits = namespace(leaves).concatenate([leaf.ravel() for leaf in leaves])
    curable = bits & np.uint32(Flag.TOLERANCE_NOT_REACHED | Flag.FEW_SAMPLES) != 0
    return ~(curable & (bits & np.uint32(Flag.NON_FINITE) == 0)).any()
