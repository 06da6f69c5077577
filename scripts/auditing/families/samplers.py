"""Direct samplers, and the statistics of samples in memory, in any units, far from 0 and at extreme parameters.

A sampler is judged in float64, by the fractions of its samples below some of SciPy's quantiles.
"""

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import scipy.stats
from problem import Problem, pick, power_of_ten

import jaxmc as mc

N = 50_000
N_KEPT = 4000
LEVELS = np.array([0.3, 0.01, 0.1, 0.5, 0.75, 0.9, 0.99])


def single(x):
    return float(np.float32(x))


def judged(what, sample, thresholds, exact, is_healthy):
    def solve(key):
        drawn = sample(key)
        values = np.asarray(getattr(drawn, "samples", drawn), float)
        fractions = (values[:, None] <= thresholds).mean(0)
        flag_bits = drawn.efficiency.flag_bits if hasattr(drawn, "efficiency") else 0
        return mc.Estimate(fractions, np.sqrt(exact * (1 - exact) / N), flag_bits=flag_bits)

    return Problem(what, solve, exact, is_healthy)


def against(law, what, sample, is_healthy):
    thresholds = law.ppf(LEVELS)
    return judged(what, sample, thresholds, law.cdf(thresholds), is_healthy)


def place(rng):
    """A centre and a width, and whether float32 resolves the one beside the other with ease."""
    width = power_of_ten(rng, -25, 25)
    offset = pick(rng, 0.0, power_of_ten(rng, 0, 3), power_of_ten(rng, 3, 9), power_of_ten(rng, 4, 7))
    return single(pick(rng, -1, 1) * offset * width), width, offset <= 1e3


def located(rng):
    loc, scale, is_healthy = place(rng)
    high = loc + scale
    name, law, sample = pick(
        rng,
        ("uniform", scipy.stats.uniform, lambda key: mc.sample.uniform(key, N, low=loc, high=high)),
        ("normal", scipy.stats.norm, lambda key: mc.sample.normal(key, N, loc=loc, scale=scale)),
        ("cauchy", scipy.stats.cauchy, lambda key: mc.sample.cauchy(key, N, loc=loc, scale=scale)),
    )
    return against(law(loc, scale), f"{name} at {loc:g} of width {scale:g}", sample, is_healthy)


def gamma(rng):
    alpha = pick(rng, power_of_ten(rng, -2.1, 0), power_of_ten(rng, 0, 14))
    rate = power_of_ten(rng, -20, 20)
    law = scipy.stats.gamma(alpha, scale=1 / rate)
    what = f"gamma of shape {alpha:g} and rate {rate:g}"
    return against(law, what, lambda key: mc.sample.gamma(key, alpha, N, rate=rate), 0.3 < alpha < 1e6)


def power_law(rng):
    exponent = single(pick(rng, -1.0, rng.uniform(-1.05, -0.95), rng.uniform(-4, 3)))
    low = power_of_ten(rng, -30, 0)
    high = single(pick(rng, low * (1 + power_of_ten(rng, -6.5, 0)), power_of_ten(rng, 1, 30)))
    s = exponent + 1
    span = np.log(high / low)
    logs = LEVELS * span if s == 0 else np.log1p(LEVELS * np.expm1(s * span)) / s

    def sample(key):
        return mc.sample.power_law(key, exponent, N, low=low, high=high)

    return judged(f"x^{exponent:g} from {low:.9g} to {high:.9g}", sample, low * np.exp(logs), LEVELS, span > 1e-3)


def counts(rng):
    n_trials = int(10 ** rng.uniform(1, 9.3))
    rarer = min(10 ** rng.uniform(0, 6) / n_trials, 0.4)
    p = pick(rng, rarer, 1 - rarer)
    law = scipy.stats.binom(n_trials, p)
    what = f"binomial of {n_trials} trials at {p}"
    return against(law, what, lambda key: mc.sample.binomial(key, n_trials, p, N), p < 0.99)


def truncated_normal(rng):
    """From a CDF that loses its upper tail, or from one that loses both."""
    start = single(rng.uniform(-7, 6))
    length = pick(rng, 5.0, power_of_ten(rng, -4, 0))
    end = single(start + length)
    by_erf = np.array([pick(rng, False, True)])

    def cdf(x):
        return jnp.where(by_erf, (1 + jax.scipy.special.erf(x / 2**0.5)) / 2, jax.scipy.stats.norm.cdf(x))

    def sample(key):
        return mc.sample.inverse_transform(key, mc.sample.quantile_from_cdf(cdf, (start, end)), N)

    what = f"normal CDF on ({start:g}, {end:g}), by erf {by_erf}"
    is_healthy = scipy.stats.norm.cdf(end) - scipy.stats.norm.cdf(start) > 1e-3
    return against(scipy.stats.truncnorm(start, end), what, sample, is_healthy)


def peak_on_a_floor(rng):
    """Half of the mass is flat, and half is in a peak, which may be far narrower than a cell of the first table."""
    low, width, is_resolved = place(rng)
    high = low + width
    height = power_of_ten(rng, -25, 25)
    by_rejection = rng.random() < 0.35
    narrowness = power_of_ten(rng, -2 if by_rejection else -5.5, -1.5)
    centre = single(low + width * rng.uniform(0.3, 0.7))
    deviation = single(narrowness * width)
    floor = narrowness * np.sqrt(2 * np.pi)

    def density(x):
        return height * (floor + jnp.exp(-(((x - centre) / deviation) ** 2) / 2))

    def sample(key):
        if by_rejection:
            return mc.sample.rejection_in_box(key, density, (low, high), 1.1 * height, N)
        return mc.sample.inverse_transform(key, mc.sample.quantile_from_density(density, (low, high)), N)

    thresholds = np.array([centre - deviation, centre + deviation / 2, low + 0.1 * width, low + 0.8 * width])
    exact = ((thresholds - low) / width + scipy.stats.norm.cdf(thresholds, centre, deviation)) / 2
    method = "rejection" if by_rejection else "table"
    what = f"{method}, peak of {narrowness:g} of ({low:g}, + {width:g}), height {height:g}"
    return judged(what, sample, thresholds, exact, is_resolved and abs(centre) < 1e3 * deviation)


def statistic(rng):
    """Of gamma variates, as float32 or float64, or of large integer counts."""
    kind = pick(rng, np.float32, np.float32, np.float64, np.int32, np.int64)
    if np.issubdtype(kind, np.integer):
        unit = 1.0
        offset = float(int(10 ** rng.uniform(0, 9.3 if kind is np.int32 else 15)))
        x, z = rng.poisson(9, (2, N_KEPT))
        third = 9.0
    else:
        unit = power_of_ten(rng, -25, 25)
        offset = pick(rng, 0.0, 1e3, power_of_ten(rng, 4, 7.5))
        x, z = rng.gamma(9, size=(2, N_KEPT))
        third = 18.0
    first = (unit * (offset + x)).astype(kind)
    second = (unit * (offset + x + z)).astype(kind)
    name, solve, exact, power = pick(
        rng,
        ("batch_means", lambda: mc.stats.batch_means(first), unit * (offset + 9), 1),
        ("running_mean", lambda: mc.stats.running_mean(first)[-1], unit * (offset + 9), 1),
        ("covariance", lambda: mc.stats.covariance(first, second), 9 * unit**2, 2),
        ("correlation", lambda: mc.stats.correlation(first, second), 0.5**0.5, 0),
        ("cumulant", lambda: mc.stats.cumulant(first, 3), third * unit**3, 3),
        ("skewness", lambda: mc.stats.skewness(first), third / 27, 0),
        ("ratio", lambda: mc.stats.jackknife(lambda m: m[0] / m[1], (first, second)), (offset + 9) / (offset + 18), 0),
    )
    is_healthy = 1e-33 < unit**power < 1e33 and (kind is not np.float32 or offset <= 1e3)
    what = f"{name} of {kind.__name__} in units of {unit:g}, {offset:g} from 0"
    return Problem(what, lambda key: solve(), exact, is_healthy)


def variance_by_cancellation(rng):
    unit = power_of_ten(rng, -22, 15)
    offset = power_of_ten(rng, -1, 4)
    x = unit * (offset + rng.normal(size=N_KEPT))
    powers = np.float32(x), np.float32(x**2)
    what = f"jackknife of <xx> - <x>^2 in units of {unit:g}, {offset:g} from 0"
    is_healthy = offset < 50 and unit > 1e-14
    return Problem(what, lambda key: mc.stats.jackknife(lambda m: m[1] - m[0] ** 2, powers), unit**2, is_healthy)


def rare_event(rng):
    chance = 10 ** rng.uniform(-6, -1)
    hits = rng.random(N_KEPT) < chance
    is_common = rng.random() < 0.3
    samples = np.float32(hits != is_common)
    exact = 1 - chance if is_common else chance
    what = f"batch_means of an event of chance {exact:g}"
    return Problem(what, lambda key: mc.stats.batch_means(samples), exact, chance * N_KEPT > 50)


def draw(rng):
    samplers = located, located, gamma, power_law, counts, truncated_normal, peak_on_a_floor, peak_on_a_floor
    return pick(rng, *samplers, statistic, statistic, statistic, variance_by_cancellation, rare_event)(rng)
