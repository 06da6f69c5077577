"""Means under a sampler, and importance sampling."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.kinds import find_kinds
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree
from jaxmc.engine.runtime.options import Options
from jaxmc.integration.averaging import DEFAULT_POINTS, IntegrationOptions, Means, average, read_request
from jaxmc.integration.integrand import as_floats, stage_user, times
from jaxmc.integration.resolution import resolution_of_sampler
from jaxmc.integration.result import warn_about
from jaxmc.integration.sampling import Sampling
from jaxmc.integration.variates import Control, fit_control, midpoint, pilot_source, read_control, subtract_control
from jaxmc.integration.weighted import WeightedMeans, find_centres, weigh
from jaxmc.rng.source import Source

Sampler = Callable[[Any], PyTree]
METHODS = "plain", "sobol", "halton"
POOR_PROPOSAL = "a few weights dominate, so the variance may be infinite; importance sampling needs a wider proposal"


def expect(
    key: Any,
    f: Callable[[Any], PyTree],
    sampler: Sampler,
    *,
    n: int = DEFAULT_POINTS,
    method: str = "plain",
    antithetic: Callable[[Any], Any] | None = None,
    control: Control | None = None,
    **options: Unpack[IntegrationOptions],
) -> Any:
    """The mean of `f` under a sampler, in constant memory, as an `Integral` or a pytree of them.

    Args:
        key: A JAX key, or for "plain" a classic generator.
        f: Maps one point to a number, an array or a pytree.
        sampler: Maps a key to one point, which may be a pytree. For a classic generator, "sobol" or "halton" it must
            pass its key to exactly one function of `mc.sample`, and that one must reject nothing.
        n: The number of points; a power of two for "sobol".
        method: "plain", "sobol" or "halton".
        antithetic: Maps a point to a partner with the same distribution, such as ``jnp.negative`` for a centred
            normal. The two values of `f` are averaged.
        control: A function like `f` and its exact mean. Their best-fitting multiple is taken out of `f`.
        **options: `rtol` and `atol`, which stop the run once the error is small enough, and `RunOptions`.

    >>> result = mc.expect(jax.random.key(0), jnp.sin, mc.sample.exponential, n=4096)
    >>> round(float(result.value), 1)
    0.5
    """
    source, n, checked = read_request(key, n, method, METHODS, options)
    if antithetic is not None and not callable(antithetic):
        raise ValueError(
            f"antithetic is {antithetic!r}; pass a function from a point to its partner, like jnp.negative"
        )
    sampling = Sampling.prepare(sampler, source, method)
    results = mean_of(source, sampling, stage_user("f", f, sampling.point), n, method, checked, antithetic, control)
    warn_about(results)
    return results


def mean_of(
    source: Source,
    sampling: Sampling,
    f: Callable[[Any], PyTree],
    n: int,
    method: str,
    options: Options,
    antithetic: Callable[[Any], Any] | None = None,
    control: Control | None = None,
    log_density: Callable[[Any], jax.Array] | None = None,
) -> PyTree:
    """`log_density` is one that `f` depends on, and that may be too large to resolve."""

    def paired(g: Callable[[Any], PyTree]) -> Callable[[Any], PyTree]:
        if antithetic is None:
            return lambda x: as_floats(g(x))
        return lambda x: midpoint(*as_floats((g(x), g(antithetic(x)))))

    function = paired(f)
    if control is not None:
        controls, known = read_control(control, sampling.point)
        both = paired(lambda x: (f(x), controls(x)))
        slopes = fit_control(pilot_source(source), sampling.integrand(both, pilot=True))

        def function(x: PyTree) -> PyTree:
            values, found = both(x)
            return subtract_control(values, slopes, found - known())

    # The sampler too can hide a region, such as the rare outcome of a coin.
    reading = Means(1.0, find_kinds(sampling.integrand(f).function))
    resolution = resolution_of_sampler(source, sampling, n, log_density)
    if antithetic is not None or control is not None or log_density is not None:
        resolution = resolution.when_spread_is_hidden()
    return average(source, sampling.integrand(function), reading, resolution, n, method, options)


def importance(
    key: Any,
    f: Callable[[Any], PyTree],
    sampler: Sampler,
    log_density: Callable[[Any], jax.Array],
    *,
    n: int = DEFAULT_POINTS,
    method: str = "plain",
    **options: Unpack[IntegrationOptions],
) -> Any:
    """The integral of `f` over the support of a proposal: the mean of ``f(x) / density(x)`` under it.

    The error is small when the density is nearly proportional to ``abs(f)`` and its tails are no thinner.

    Args:
        key: As for `expect`, like `f`, `sampler`, `n`, `method` and the options.
        log_density: The logarithm of the sampler's normalised density at one point.

    >>> def f(x):
    ...     return jnp.sin(x) * jnp.exp(-x)
    >>> result = mc.integration.importance(jax.random.key(0), f, mc.sample.exponential, jnp.negative, n=4096)
    >>> round(float(result.value), 1)
    0.5
    """
    source, n, checked = read_request(key, n, method, METHODS, options)
    sampling = Sampling.prepare(sampler, source, method)
    point = sampling.point
    staged = stage_user("f", f, point)
    log_q = stage_scalar("log_density", log_density, point)

    def weighted(x: PyTree) -> PyTree:
        return times(as_floats(staged(x)), jnp.exp(-log_q(x)))

    results = mean_of(source, sampling, weighted, n, method, checked, log_density=log_q)
    warn_about(results, POOR_PROPOSAL)
    return results


def self_normalized(
    key: Any,
    f: Callable[[Any], PyTree],
    sampler: Sampler,
    log_weight: Callable[[Any], jax.Array],
    *,
    n: int = DEFAULT_POINTS,
    method: str = "plain",
    **options: Unpack[IntegrationOptions],
) -> Any:
    """The mean of `f` under a target known up to a factor: ``sum(w f) / sum(w)`` over the points of a proposal.

    The result's `ess` is that of the weights, ``sum(w)**2 / sum(w**2)``, and its bias is of order ``1 / ess``.

    Args:
        key: As for `expect`, like `f`, `sampler`, `n`, `method` and the options.
        log_weight: The logarithm of the target's density over the sampler's at one point, plus any constant.

    >>> key = jax.random.key(0)
    >>> result = mc.integration.self_normalized(key, jnp.square, mc.sample.normal, lambda x: -(x**4) / 4, n=4096)
    >>> round(float(result.value), 1), round(float(result.ess / result.n_points), 1)
    (0.5, 0.9)
    """
    source, n, checked = read_request(key, n, method, METHODS, options)
    sampling = Sampling.prepare(sampler, source, method)
    point = sampling.point
    staged = stage_user("f", f, point)
    log_w = stage_scalar("log_weight", log_weight, point)

    def both(x: PyTree) -> tuple[PyTree, jax.Array]:
        return as_floats(staged(x)), log_w(x)

    centres, shift = find_centres(pilot_source(source), sampling.integrand(both, pilot=True))
    integrand = sampling.integrand(lambda x: weigh(*both(x), centres, shift))
    reading = WeightedMeans(centres, find_kinds(sampling.integrand(staged).function))
    resolution = resolution_of_sampler(source, sampling, n, log_w)
    results = average(source, integrand, reading, resolution, n, method, checked)
    warn_about(results, POOR_PROPOSAL)
    return results


def stage_scalar(name: str, function: Any, point: PyTree) -> Callable[[Any], jax.Array]:
    staged: Staged = stage_user(name, function, point)
    if getattr(staged.output, "shape", None) != ():
        raise ValueError(f"{name} returns {staged.output}; return one number for a point, summing over its axes")
    return lambda x: as_floats(staged(x))
