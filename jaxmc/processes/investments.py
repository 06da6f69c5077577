"""The rate of return of a portfolio of risky investments."""

from typing import Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.staging import Staged
from jaxmc._core.tree import default_float, is_traced, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, read_floats
from jaxmc.processes.ensemble import run_paths, warn
from jaxmc.processes.walks import Sampler, Walk, read_step_counts, stage_sampler
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES

_ADVICE = {Flag.NON_FINITE: "a total cost was not above 0, or a draw was not finite; check revenue and cost"}


@struct
class _Portfolio(Walk):
    """A walk in the plane of revenue and cost, with a step for each investment."""

    revenue: Staged
    cost: Staged
    success_probability: jax.Array
    rates: jax.Array

    def draw(self, stream: Stream, paths: jax.Array, count: jax.Array) -> jax.Array:
        dtype = self.rates.dtype
        succeeds = to_uniform(stream.pair(paths, count)[0], dtype) < self.success_probability
        revenue = self.over_paths(self.revenue)(stream.branch(count, 0).keys(paths)).astype(dtype)
        cost = self.over_paths(self.cost)(stream.branch(count, 1).keys(paths)).astype(dtype)
        return jnp.stack([jnp.where(succeeds, revenue, 0), cost])

    def read(self, state: Sum) -> jax.Array:
        revenue, cost = state.total
        rates, achieved = jnp.broadcast_arrays(self.rates[..., None], (revenue - cost) / cost)
        return achieved > rates

    def flags(self, state: Sum) -> jax.Array:
        _, cost = state.total
        arguments_hold = checks.PROBABILITY.holds(self.success_probability) & jnp.isfinite(self.rates).all()
        sums_hold = (cost > 0) & jnp.isfinite(state.total).all(0)
        return flag_if(~(arguments_hold & sums_hold), Flag.NON_FINITE)


def portfolio(
    key: jax.Array,
    revenue: Sampler,
    cost: Sampler,
    rates: Numbers,
    *,
    success_probability: ArrayLike = 0.5,
    n_investments: Numbers = tuple(range(1, 21)),
    n_paths: int = 10_000,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The probability that a portfolio's rate of return, (revenue - cost) / cost, exceeds each of `rates`.

    Every investment pays its cost, and only one that succeeds earns its revenue.

    Args:
        key: A JAX key.
        revenue: ``revenue(key)`` draws what one successful investment earns.
        cost: ``cost(key)`` draws what one investment costs.
        rates: The rates to beat; 0 is breaking even and 0.4 a gain of 40%.
        success_probability: That of each investment, independently of the others.
        n_investments: The size of the portfolio, or several in rising order; by default 1 to 20.
        n_paths: Independent portfolios.
        **options: See `jaxmc.engine.RunOptions`.

    Returns:
        An estimate of shape ``(*n_investments.shape, *rates.shape)``.

    >>> chance = mc.processes.portfolio(jax.random.key(0), lambda key: 3.0, lambda key: 1.0, 0.0)
    >>> round(float(chance.value[0]), 1), round(float(chance.value[19]), 1)
    (0.5, 0.9)
    """
    samplers = {"revenue": stage_sampler("revenue", revenue), "cost": stage_sampler("cost", cost)}
    probability = read_floats("success_probability", success_probability, default_float(), checks.PROBABILITY)
    checks.scalar("success_probability", probability)
    for name, sampler in samplers.items():
        checks.scalar(name, sampler.output)
    rates = read_floats("rates", rates, default_float())
    process = _Portfolio(None, samplers["revenue"], samplers["cost"], probability, rates)
    sizes = read_step_counts("n_investments", n_investments, minimum=1)
    chances = run_paths(key, process, sizes, label="portfolio", n_paths=n_paths, options=options).mean
    # The corners of a table are usually out of reach, so an unseen chance has its flag but is no cause for a warning.
    if not is_traced(chances) and (n_paths < FEWEST_SAMPLES or "non_finite" in chances.flags):
        warn(chances, "portfolio", _ADVICE)
    return chances
