"""Geometric Brownian motion, and the exact price of an option on it."""

from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, default_float, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, fit_shape, read_floats, read_times
from jaxmc.processes.diffusions import Diffusion, Steps
from jaxmc.processes.ensemble import Paths, run_paths, warn_of_paths
from jaxmc.processes.precision import nudged
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.flags import Flag, flag_if


@struct
class _Geometric(Diffusion):
    """The state is the logarithm of the price over its start, in which no step is too small to count."""

    drift: jax.Array
    volatility: jax.Array

    def start(self, stream: Stream, paths: jax.Array) -> Sum:
        return Sum.zeros((*self.initial.shape, len(paths)), self.initial.dtype)

    def move(self, state: Sum, time: jax.Array, step: jax.Array, normals: jax.Array) -> Sum:
        growth = (self.drift - self.volatility**2 / 2) * step
        return nudged(state, growth + self.volatility * jnp.sqrt(step) * normals)

    def read(self, state: Sum) -> Sum:
        """Near the start the exponential would round a change away, and its series does not."""
        log = state.total
        is_near = jnp.abs(log) < float(jnp.finfo(log.dtype).eps) ** (1 / 3)
        price = self.initial[..., None] * jnp.where(is_near, 1, jnp.exp(log))
        return Sum(price, price * jnp.where(is_near, log * (1 + log * (1 / 2 + log / 6)), 0))

    def is_noisy(self) -> jax.Array:
        return (self.volatility > 0) & (self.initial != 0)

    def flags(self, state: Sum) -> jax.Array:
        return flag_if(~(self.volatility >= 0).all(), Flag.NON_FINITE)


def geometric_brownian(
    key: jax.Array,
    initial: Numbers,
    times: Numbers,
    *,
    drift: Numbers,
    volatility: Numbers,
    n_paths: int = 1000,
    n_kept: int = 0,
    observe: Callable[[jax.Array], PyTree] | None = None,
    **options: Unpack[RunOptions],
) -> Paths:
    """Simulate ``dS = drift S dt + volatility S dW`` with no error from a time step. It is differentiable.

    An array `initial` holds independent prices; `drift` and `volatility` are numbers or share its shape. The other
    arguments are those of `sde`.

    >>> paths = mc.processes.geometric_brownian(jax.random.key(0), 1.0, 2.0, drift=0.2, volatility=0.1, n_paths=2**18)
    >>> round(float(paths.mean.value), 1)  # exp(0.4)
    1.5
    """
    initial = read_floats("initial", initial)
    drift = fit_shape("drift", drift, initial)
    volatility = fit_shape("volatility", volatility, initial, checks.NON_NEGATIVE)
    paths = run_paths(
        key,
        _Geometric(initial, Steps(1), initial.shape, drift, volatility),
        read_times(times, initial.dtype),
        label="geometric_brownian",
        n_paths=n_paths,
        n_kept=n_kept,
        observe=observe,
        options=options,
    )
    warn_of_paths(paths)
    return paths


def black_scholes(
    spot: Numbers, strike: Numbers, maturity: Numbers, *, rate: Numbers, volatility: Numbers
) -> jax.Array:
    """The exact price of a European call. The arguments broadcast, and `jax.grad` gives the Greeks.

    >>> round(float(mc.processes.black_scholes(100.0, 100.0, 1.0, rate=0.05, volatility=0.2)), 3)
    10.451
    """
    given = {"spot": spot, "strike": strike, "maturity": maturity, "volatility": volatility}
    positives = [read_floats(name, value, default_float(), checks.POSITIVE) for name, value in given.items()]
    return _call_price(read_floats("rate", rate, default_float()), *positives)


@jax.jit
def _call_price(*arguments: jax.Array) -> jax.Array:
    rate, spot, strike, maturity, volatility = jnp.broadcast_arrays(*arguments)
    width = volatility * jnp.sqrt(maturity)
    present_strike = strike * jnp.exp(-rate * maturity)
    middle = jnp.log(spot / present_strike) / width
    received = spot * ndtr(middle + width / 2)
    paid = present_strike * ndtr(middle - width / 2)
    return jnp.where((width > 0) & (spot > 0) & (strike > 0), received - paid, np.nan)
