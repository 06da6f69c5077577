"""The gamma distribution, by Marsaglia and Tsang's rejection from a cubed normal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.checks import POSITIVE
from jaxmc.sample.arguments import Shape, float_dtype
from jaxmc.sample.draws import Draws
from jaxmc.sample.elementary import clamp
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.resolution import NORMAL_WIDTH, check_resolution, lump_of_width
from jaxmc.sample.series import log1p_tail


def gamma(
    key: Any, alpha: ArrayLike, shape: Shape = None, *, rate: ArrayLike = 1.0, dtype: DTypeLike | None = None
) -> jax.Array:
    """Density proportional to ``x**(alpha - 1) * exp(-rate * x)``, with mean ``alpha / rate``.

    >>> round(float(mc.sample.gamma(jax.random.key(0), 6.0, 10**5, rate=2.0).mean()))
    3
    """
    samples = draw(key, _GAMMA, (alpha, rate), shape, float_dtype(dtype))
    check_resolution(samples, _lump, alpha=alpha, rate=rate)
    return samples


def _lump(dtype: Any, alpha: Any, rate: Any) -> Any:
    """The mass of one float at the peak, or about that below the smallest float, where a small alpha puts much."""
    at_peak = lump_of_width(dtype, alpha / rate, NORMAL_WIDTH * np.sqrt(alpha) / rate)
    too_small = (float(jnp.finfo(dtype).tiny) * np.maximum(rate, 1)) ** alpha
    return np.maximum(at_peak, np.where(alpha < 1, too_small, 0))


def _trial(draws: Draws, alpha: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Below 1, sample at alpha + 1 and shrink by u^(1/alpha).
    d = jnp.where(alpha < 1, alpha + 1, alpha) - 1 / 3
    t = draws.normal(0) * lax.rsqrt(d) / 3
    log_acceptance = 3 * log1p_tail(t, 3) * d
    accepted = (t > -1) & (jnp.log(draws.uniform(1)) < log_acceptance)
    expanded = d + d * t * (3 + t * (3 + t))  # 1 + t would round a small t away.
    cubed = jnp.where(abs(t) < 0.5, expanded, d * (1 + t) ** 3)
    shrink = jnp.where(alpha < 1, jnp.exp(jnp.log(draws.uniform(2)) / alpha), 1)
    return jnp.maximum(cubed * shrink, jnp.finfo(draws.dtype).tiny), accepted


@jax.custom_jvp
def _follow_alpha(x: jax.Array, alpha: jax.Array) -> jax.Array:
    """`x`, which moves with `alpha` so as to keep its quantile."""
    return x


@_follow_alpha.defjvp
def _(primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    x, alpha = primals
    _, alpha_change = tangents
    # The exact series needs about sqrt(alpha) terms and cancels in float32, where Wilson and Hilferty's cube is good.
    large = alpha > (300 if x.dtype == jnp.float32 else 1e6)
    exact = lax.random_gamma_grad(jnp.where(large, 1, alpha), jnp.where(large, 1, x))
    root = jnp.cbrt(x / alpha)
    cube = root**2 * (3 - root + 1 / (3 * alpha)) / 2
    return x, jnp.where(large, cube, exact) * alpha_change


def _scale(x: jax.Array, alpha: jax.Array, rate: jax.Array) -> jax.Array:
    return clamp(_follow_alpha(x, jnp.broadcast_to(alpha, x.shape)) / rate, jnp.finfo(x.dtype).tiny, jnp.inf)


_GAMMA = Law(_scale, {"alpha": POSITIVE, "rate": POSITIVE}, 3, _trial)
