"""A hard integral as a known one times a chain of easy ratios."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import constant, namespace
from jaxmc.engine.runtime.options import RunOptions, read_options
from jaxmc.integration.averaging import DEFAULT_POINTS, read_request
from jaxmc.integration.expectations import METHODS, Sampler, mean_of, stage_scalar
from jaxmc.integration.result import Integral, make_integral, warn_about
from jaxmc.integration.sampling import Sampling
from jaxmc.rng.source import KeySource
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.rounding import flag_underflow

_LINKS = 3  # The high word of the branches that the links draw from.
_LONG_LINK = "a few samples dominate one ratio; importance sampling needs more densities, closer together"


def ratio_chain(
    key: jax.Array,
    log_densities: Sequence[Callable[[Any], jax.Array]],
    samplers: Sequence[Sampler],
    *,
    start: float | Estimate = 1.0,
    n: int = DEFAULT_POINTS,
    method: str = "plain",
    **options: Unpack[RunOptions],
) -> Integral:
    """The integral of the last of several unnormalised densities, from that of the first.

    The ratio of each integral to the one before is a mean under the earlier density. The ratios use independent
    points, and the result carries the errors and the flags of them all.

    Args:
        key: A JAX key.
        log_densities: Their logarithms at one point. The support of each must contain that of the next.
        samplers: One for each density but the last, as for `expect`.
        start: The integral of the first density; an `Estimate` brings its error along.
        n: The number of points for each ratio.
        method: "plain", "sobol" or "halton".
        **options: `RunOptions`. Ratio i saves its checkpoint under the given path with ".i" added.

    >>> rates = 1.0, 1.5, 2.0
    >>> log_densities = [lambda x, rate=rate: -rate * x for rate in rates]
    >>> samplers = [lambda key, rate=rate: mc.sample.exponential(key) / rate for rate in rates[:-1]]
    >>> round(float(mc.integration.ratio_chain(jax.random.key(0), log_densities, samplers, n=4096).value), 1)
    0.5
    """
    read_options(options, RunOptions)
    source, n, checked = read_request(key, n, method, METHODS, options)
    if not isinstance(source, KeySource):
        raise ValueError("key is a classic generator; pass a JAX key, from which each ratio gets its own numbers")
    if not samplers or len(samplers) != len(log_densities) - 1:
        raise ValueError(
            f"samplers has {len(samplers)} entries for {len(log_densities)} log_densities; "
            "give at least two densities, and a sampler for each but the last"
        )
    first = start if isinstance(start, Estimate) else Estimate(start, 0.0, np.inf)
    checks.positive("start", first.value)
    links = []
    for index, sampler in enumerate(samplers):
        own = KeySource(source.stream.branch(index, _LINKS))
        sampling = Sampling.prepare(sampler, own, method)
        old = stage_scalar("log_densities", log_densities[index], sampling.point)
        new = stage_scalar("log_densities", log_densities[index + 1], sampling.point)
        path = checked.checkpoint and f"{os.fspath(checked.checkpoint)}.{index}"
        link_options = dataclasses.replace(checked, checkpoint=path)
        links.append(mean_of(own, sampling, _ratio(old, new), n, method, link_options, log_density=new))
    with np.errstate(all="ignore"):
        result = _multiply(first, links)
    warn_about(result, _LONG_LINK)
    return result


def _ratio(log_old: Callable[[Any], jax.Array], log_new: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
    return lambda x: jnp.exp(log_new(x) - log_old(x))


def _multiply(start: Estimate, links: list[Integral]) -> Integral:
    factors = [start, *links]
    xp = namespace(factors)
    dtype = links[0].value.dtype

    def column(name: str) -> Any:
        return xp.stack([xp.asarray(getattr(factor, name), dtype) for factor in factors])

    value = column("value").prod()
    variances = (column("error") / constant(column("value"))) ** 2
    # The relative variance of a product of independent factors, and Satterthwaite's degrees of freedom for it.
    error = xp.abs(constant(value)) * xp.sqrt(xp.expm1(xp.log1p(variances).sum()))
    dof = 1 / ((variances / variances.sum()) ** 2 / column("dof")).sum()
    flags = xp.asarray(start.flag_bits, np.uint32)
    flags = flags | flag_underflow(error, (column("value") != 0).all())
    for link in links:
        flags = flags | link.flag_bits
    product = make_estimate(value, error, column("ess")[1:].min(), dof, flags)
    n_points = sum(link.n_points for link in links)
    n_bad = sum(link.n_non_finite for link in links)
    return make_integral(product, n_points, n_bad)
