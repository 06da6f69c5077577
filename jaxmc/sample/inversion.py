"""Inverse-transform sampling, and the numerical inverse of a CDF."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core import checks
from jaxmc._core.checks import Domain
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import default_float, is_traced, struct
from jaxmc.sample.arguments import Shape, as_number, float_dtype, read_parameter
from jaxmc.sample.draws import Draws
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.resolution import CURE, TYPICAL_COUNT, lump_of_interval, warn_of_lump
from jaxmc.stats.rounding import spacing

ScalarFunction = Callable[[jax.Array], ArrayLike]
_NOT_NAN = Domain(lambda x: x == x, "numbers, which may be infinite")
_N_PROBES = 257
_N_QUANTILES = 32
# A CDF that rounds by more than this part of its rise is refused: a normal tail's mean is then 0.03 deviations out.
_COARSEST_CDF = 0.01
_TAIL_CURE = (
    "in an upper tail pass minus the survival function, with finite bounds; "
    "or use quantile_from_density, or switch on jax_enable_x64"
)


def inverse_transform(
    key: Any, inverse_cdf: ScalarFunction, shape: Shape = None, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """``inverse_cdf(u)`` for uniform u of the given `dtype`, never 0 or 1.

    `quantile_from_cdf` and `quantile_from_density` make such a function numerically.

    >>> round(float(mc.sample.inverse_transform(jax.random.key(0), jnp.sqrt, 10**5).mean()), 1)
    0.7
    """
    real = float_dtype(dtype)
    checks.function("inverse_cdf", inverse_cdf, "jnp.sqrt")
    staged = stage(lambda u: jnp.asarray(inverse_cdf(u)), jax.ShapeDtypeStruct((), real))
    return draw(key, _TRANSFORM, (), shape, real, staged.output.dtype, tables=(staged,))


def _transform(draws: Draws, inverse_cdf: Staged) -> jax.Array:
    return map_scalars(inverse_cdf, draws.uniform())


_TRANSFORM = Law(_transform)


def map_scalars(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    values = jax.vmap(function)(x.ravel())
    return values.reshape(x.shape + values.shape[1:])


def read_function_on(name: str, function: ScalarFunction, bounds: Any) -> tuple[Staged, Any]:
    """A staged function of one number, and the two ends of its interval."""
    ends = read_parameter("bounds", bounds, _NOT_NAN, default_float())
    if ends.shape != (2,) or not (is_traced(ends) or ends[0] < ends[1]):
        raise ValueError(f"bounds is {bounds!r}; use (low, high), with low below high in {ends.dtype}")
    checks.function(name, function, "lambda x: x * x")
    return stage(lambda x: as_number(name, function(x)), jax.ShapeDtypeStruct((), default_float())), ends


@struct
class _BisectedQuantile:
    """The inverse of `cdf` between two finite ends, at which it has the given levels; those are NaN if it is no CDF."""

    cdf: Staged
    ends: jax.Array
    levels: jax.Array

    @jax.jit
    def __call__(self, u: ArrayLike) -> jax.Array:
        return map_scalars(self._invert, jnp.asarray(u, self.ends.dtype))

    def _invert(self, u: jax.Array) -> jax.Array:
        lowest, highest = self.levels
        level = lowest + u * (highest - lowest)
        ends = lax.stop_gradient(self.ends)
        x = lax.custom_root(
            lambda x: self.cdf(x) - level,
            ends[0],
            lambda f, _: _bisect(f, ends),
            lambda g, y: y / g(jnp.ones((), y.dtype)),
        )
        return jnp.where((u >= 0) & (u <= 1) & ~jnp.isnan(level), x, np.nan)


def quantile_from_cdf(cdf: ScalarFunction, bounds: Any = (-np.inf, np.inf)) -> Callable[[ArrayLike], jax.Array]:
    """The inverse of `cdf`, by bisection to the last bit, for `inverse_transform`.

    Finite `bounds` truncate the distribution. At an infinite one, the CDF must tend to 0 or 1.

    >>> round(float(mc.sample.quantile_from_cdf(lambda x: x**2, (0, 1))(0.25)), 4)
    0.5
    """
    quantile, in_level, in_place = _build(*read_function_on("cdf", cdf, bounds))
    if is_traced(quantile.levels):
        return quantile
    real = quantile.levels.dtype
    if float(in_level) > _COARSEST_CDF:
        raise ValueError(
            f"cdf takes only about {1 / float(in_level) + 1:.0f} {real} values between {bounds!r}; {_TAIL_CURE}"
        )
    if np.isnan(quantile.levels).any():
        raise ValueError(
            f"cdf is no CDF between {bounds!r}; make it finite and rising, and tend to 0 or 1 at an infinite bound. "
            f"If it is flat by rounding, {_TAIL_CURE}"
        )
    warn_of_lump(f"the values of cdf between {bounds!r}", float(in_level), TYPICAL_COUNT, real, _TAIL_CURE)
    warn_of_lump(f"the points of cdf between {bounds!r}", float(in_place), TYPICAL_COUNT, real, CURE)
    return quantile


@jax.jit
def _build(cdf: Staged, bounds: jax.Array) -> tuple[_BisectedQuantile, jax.Array, jax.Array]:
    """The quantile function, and its lumps from the rounding of the CDF and from that of its argument."""
    quantile = _bracket(cdf, bounds)
    in_level, in_place = _lumps(lax.stop_gradient(quantile))
    levels = jnp.where(in_level > _COARSEST_CDF, np.nan, quantile.levels)
    return _BisectedQuantile(cdf, quantile.ends, levels), in_level, in_place


def _lumps(quantile: _BisectedQuantile) -> tuple[jax.Array, jax.Array]:
    """From the jumps of the CDF between neighbouring floats. A large one that stands alone is an atom, and is meant."""
    real = quantile.ends.dtype
    eps = float(jnp.finfo(real).eps)
    lowest, highest = quantile.levels
    rise = highest - lowest
    x = quantile((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    below = jnp.nextafter(x, -np.inf)
    neighbours = jnp.stack([jnp.nextafter(below, -np.inf), below, x, jnp.nextafter(x, np.inf)])
    before, jump, after = jnp.diff(map_scalars(quantile.cdf, jnp.clip(neighbours, *quantile.ends)), axis=0)
    beside = jnp.maximum(before, after)
    # A small value that came from subtracting numbers near 1, as (1 + erf(x)) / 2 does, has their spacing.
    is_cancelled = (jump >= eps / 8) & (jump <= eps) & (beside == 0)
    own_spacing = spacing(abs(quantile.levels).max() / 2, real)
    in_level = jnp.maximum(own_spacing, jnp.where(is_cancelled, jump, 0).max()) / rise
    in_place = jnp.maximum(jnp.minimum(jump, beside).max() / rise, lump_of_interval(real, *quantile.ends))
    return in_level, in_place


def _bracket(cdf: Staged, bounds: jax.Array) -> _BisectedQuantile:
    """Replace each infinite bound by a point past which the CDF is flat: far beyond it, formulas overflow."""
    fixed, (low, high) = lax.stop_gradient((cdf, bounds))
    eps = float(jnp.finfo(bounds.dtype).eps)
    rungs = (2.0 ** np.arange(-64, 127)).astype(bounds.dtype)

    def walk(start: jax.Array, direction: int, limit: int) -> jax.Array:
        ladder = jnp.where(jnp.isfinite(start), start, 0) + direction * rungs
        excess = direction * (jax.vmap(fixed)(ladder) - limit)
        excess = jnp.where(jnp.isfinite(excess), excess, -np.inf)
        nearest = jnp.argmin(abs(excess))
        reaches_limit = (abs(excess[nearest]) <= 2 * eps) & (excess.max() < 1e-4)
        return jnp.where(reaches_limit, ladder[nearest], np.nan)

    ends = jnp.where(jnp.isinf(bounds), jnp.stack([walk(high, -1, 0), walk(low, 1, 1)]), bounds)
    levels = jax.vmap(cdf)(ends)
    first, last = lax.stop_gradient(ends)
    probes = jax.vmap(fixed)(jnp.linspace(first, last, _N_PROBES))
    rise = probes[-1] - probes[0]
    rounding = 1e-5 * rise + 4 * eps * abs(probes[1:])
    never_falls = (jnp.diff(probes) >= -rounding).all()
    valid = (low < high) & checks.POSITIVE.holds(rise) & never_falls
    return _BisectedQuantile(cdf, ends, jnp.where(valid, levels, np.nan))


def _bisect(excess: Callable[[jax.Array], jax.Array], ends: jax.Array) -> jax.Array:
    """The least float above the lower end at which `excess` is not negative. It halves the count of floats."""
    n_bits = jnp.finfo(ends.dtype).bits
    integer = np.dtype(f"int{n_bits}")

    def flip(bits: jax.Array) -> jax.Array:
        """Floats, read as integers, are in order once the negative ones are reversed."""
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    def halve(_: Any, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = pair
        middle = (low | high) - ((low ^ high) >> 1)
        below = excess(lax.bitcast_convert_type(flip(middle), ends.dtype)) < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    start = tuple(flip(lax.bitcast_convert_type(ends, integer)))
    _, found = lax.fori_loop(0, n_bits, halve, start)
    return lax.bitcast_convert_type(flip(found), ends.dtype)
