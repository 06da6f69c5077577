"""What the floats of the points and of the log-densities cannot resolve, as a floor under the error."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree, constant, namespace, struct
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.result import Integral, raise_error
from jaxmc.integration.sampling import Sampling
from jaxmc.integration.variates import pilot_source, run_pilot
from jaxmc.rng.source import KeySource, Source
from jaxmc.stats.estimate import with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.rounding import spacing, staircase_bias

_COARSE = 2.0**-14
_HOPELESS = 2.0**-5
_PILOT_SHAPE = 8, 4
_MOST_PILOTS = 2**15


@struct
class Resolution:
    """The bias that rounding can cause: `of_spread` standard deviations of the values, and `of_value` of the result."""

    of_spread: Any = 0.0
    of_value: Any = 0.0

    def when_spread_is_hidden(self) -> "Resolution":
        """For values that were weighted or paired so as to vary less than the function does."""
        return dataclasses.replace(self, of_value=self.of_value + self.of_spread)

    def limit(self, result: Integral) -> Integral:
        """The result with an error that covers the bias, and a flag if a large bias decides that error."""
        xp = namespace(self, result)
        of_spread, of_value = (xp.asarray(part, result.error.dtype) for part in (self.of_spread, self.of_value))
        bias = of_spread * xp.sqrt(result.ess) * result.error + of_value * abs(constant(result.value))
        coarseness = of_spread + of_value
        is_limited = ((bias > result.error) & (coarseness > _COARSE)) | (coarseness > _HOPELESS)
        return with_flags(raise_error(result, bias), flag_if(is_limited, Flag.LOW_PRECISION))


def resolution_of_bounds(given: Any, rounded: Any) -> Resolution:
    """Both have a row of two ends for each axis. An axis with an open end lives within 1 of its other end."""
    xp = namespace(given, rounded)
    given, rounded = constant((given, rounded))
    is_open = xp.isinf(rounded)
    given = xp.where(is_open, 0, given)
    rounded = xp.where(is_open, 0, rounded)
    widths = xp.where(is_open.any(1), 1, abs(given[:, 1] - given[:, 0]))
    per_width = 1 / xp.where(widths > 0, widths, np.inf)
    grains = spacing(rounded).max(1) / 2 * per_width
    slips = abs(given - rounded).sum(1) * per_width
    # The map of an open axis can make the values as even as weights do.
    return Resolution(grains.max(), slips.sum() + xp.where(is_open.any(1), grains, 0).max())


def resolution_of_sampler(
    source: Source, sampling: Sampling, n: int, log_density: Callable[[Any], jax.Array] | None = None
) -> Resolution:
    """That of a sampler's points, and of the log-density that weighs them."""

    def inspect(point: PyTree) -> tuple[list[jax.Array], jax.Array | None]:
        floats = [leaf for leaf in jax.tree.leaves(point) if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size]
        return floats, None if log_density is None else log_density(point)

    n_pilots = np.uint32(min(n // math.prod(_PILOT_SHAPE), _MOST_PILOTS))
    found = _measure(pilot_source(source), sampling.integrand(inspect, pilot=True), n_pilots)
    return Resolution(found if isinstance(found, jax.core.Tracer) else np.asarray(found))


@jax.jit
def _measure(source: KeySource, integrand: Integrand, n_pilots: jax.Array) -> jax.Array:
    """Draws until some coordinate has varied, as a rare outcome and a rounded-away one look alike until then."""
    points, log_density = integrand.function.output

    def widen(carry: Any) -> Any:
        count, lows, highs, _ = carry
        floats, logs = run_pilot(source, integrand, _PILOT_SHAPE, count)
        lows = [jnp.minimum(low, leaf.min(-1)) for low, leaf in zip(lows, floats, strict=True)]
        highs = [jnp.maximum(high, leaf.max(-1)) for high, leaf in zip(highs, floats, strict=True)]
        # The heaviest point's is the one that matters.
        return count + 1, lows, highs, None if logs is None else logs.max()

    def goes_on(carry: Any) -> jax.Array:
        count, lows, highs, _ = carry
        return (count == 0) | ((count < n_pilots) & _is_constant(lows, highs))

    lows = [jnp.full(leaf.shape, np.inf, leaf.dtype) for leaf in points]
    start = np.uint32(0), lows, [-low for low in lows], jax.tree.map(jnp.zeros_like, log_density)
    _, lows, highs, heaviest = lax.while_loop(goes_on, widen, start)
    grains = [_grain(low, high) for low, high in zip(lows, highs, strict=True)]
    grain = jnp.where(_is_constant(lows, highs), 1, jnp.array(grains).max(initial=0))
    if heaviest is None:
        return grain
    return grain + jnp.where(jnp.isfinite(heaviest), staircase_bias(spacing(heaviest)), 0)


def _is_constant(lows: list[jax.Array], highs: list[jax.Array]) -> jax.Array:
    """Whether every point was the same one, other than 0, where floats are fine enough for anything."""
    varied = [(low != high).any() for low, high in zip(lows, highs, strict=True)]
    off_zero = [(low != 0).any() for low in lows]
    return ~jnp.array(varied, bool).any() & jnp.array(off_zero, bool).any()


def _grain(low: jax.Array, high: jax.Array) -> jax.Array:
    """Half the distance between floats, over a standard deviation: about a quarter of a pilot's range."""
    nearest = jnp.minimum(abs(low), abs(high))
    return jnp.where(high > low, 2 * (spacing(nearest) / (high - low)), 0).max()
