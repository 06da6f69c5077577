"""Integrals and means in the user's own units, far from 0, with jumps, singularities, open ends and few points."""

import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from problem import Problem, pick, power_of_ten

import jaxmc as mc

SEQUENCES = "plain", "sobol", "halton"
METHODS = *SEQUENCES, "vegas"
AMPLE = 2**16


def effort(rng, methods):
    """A method and its points, and whether they are ample."""
    method = pick(rng, *methods)
    is_ample = rng.random() > 0.2
    few = 4096 if method == "vegas" else 128
    return {"method": method, "n": AMPLE if is_ample else few}, is_ample


def box_problem(rng, what, f, bounds, exact, is_healthy, **more):
    options, is_ample = effort(rng, METHODS)

    def solve(key):
        return mc.integrate(key, f, bounds, **options, **more)

    return Problem(f"{what} over {bounds}, {options}", solve, exact, is_healthy and is_ample)


def interval(rng):
    """Its low end, its width, and whether float32 resolves it well. The ends need not be float32 numbers."""
    width = 10 ** rng.uniform(-6, 6)
    offset = pick(rng, 0.0, -0.5, rng.uniform(1, 100), 10 ** rng.uniform(2, 9))
    return offset * width, width, offset <= 100


def smooth_in_a_far_box(rng):
    low, width, is_resolved = interval(rng)
    unit = power_of_ten(rng, -25, 25)
    rate = rng.uniform(-4, 4)
    antithetic = bool(rng.random() < 0.2)

    def f(x):
        return unit * jnp.exp(rate * (x[0] - low) / width) * jnp.cos(x[1])

    exact = unit * width * np.expm1(rate) / rate * np.sin(1)
    what = f"{unit:g} exp({rate:g} t) cos y, antithetic {antithetic}"
    return box_problem(rng, what, f, [(low, low + width), (0, 1)], exact, is_resolved, antithetic=antithetic)


def ball(rng):
    low, width, is_resolved = interval(rng)
    part = pick(rng, rng.uniform(0.2, 0.5), 10 ** rng.uniform(-3, -1))

    def is_inside(x):
        return jnp.sum(((x - low) / width - 0.5) ** 2) < part**2

    exact = 4 * np.pi / 3 * (part * width) ** 3
    bounds = [(low, low + width)] * 3
    return box_problem(rng, f"a ball of {part:g} widths", is_inside, bounds, exact, is_resolved and part >= 0.2)


def jump_on_a_slope(rng):
    low, width, is_resolved = interval(rng)
    edge = rng.uniform(0.05, 0.95)
    height = 10 ** rng.uniform(-2, 2)

    def f(x):
        t = (x[0] - low) / width
        return t + jnp.where(t > edge, height, 0)

    exact = width * (0.5 + height * (1 - edge))
    return box_problem(rng, f"t, and {height:g} from {edge:g} on", f, [(low, low + width)], exact, is_resolved)


def singular_end(rng):
    """Floats crowd towards 0, and nowhere else."""
    power = rng.uniform(-0.95, 0.5)
    end = pick(rng, 0.0, 1.0, power_of_ten(rng, 0, 3))
    side = pick(rng, 1.0, -1.0)

    def f(x):
        return jnp.abs(x[0] - end) ** power

    bounds = [tuple(sorted((end, end + side)))]
    return box_problem(rng, f"|x - {end:g}|^{power:g}", f, bounds, 1 / (1 + power), power > -0.2 and end <= 1)


def open_end(rng):
    scale = pick(rng, 10 ** rng.uniform(-0.5, 1), 10 ** rng.uniform(-10, 10))
    start = pick(rng, 0.0, 3 * scale, 10 ** rng.uniform(3, 8) * scale)
    power = pick(rng, rng.uniform(2, 5), rng.uniform(1.05, 2))

    def f(x):
        return (1 + (x[0] - start) / scale) ** -power

    is_healthy = 0.3 < scale < 10 and start <= 3 * scale and power >= 2
    return box_problem(rng, f"(1 + t / {scale:g})^-{power:g}", f, [(start, np.inf)], scale / (power - 1), is_healthy)


def peak(rng):
    """In five dimensions, where the volume or the integral may leave the range of float32."""
    length = power_of_ten(rng, -7, 7)
    height = power_of_ten(rng, -37, 30)
    part = pick(rng, rng.uniform(0.15, 0.5), 10 ** rng.uniform(-2.5, -1))

    def f(x):
        return height * jnp.exp(-jnp.sum((x / length - 0.5) ** 2) / (2 * part**2))

    exact = height * (length * part * np.sqrt(2 * np.pi) * scipy.special.erf(0.5 / part / np.sqrt(2))) ** 5
    is_healthy = part >= 0.15 and height > 1e-25 and 1e-25 < exact < 1e30
    return box_problem(rng, f"a peak of {height:g}, {part:g} wide", f, [(0, length)] * 5, exact, is_healthy)


def normal_sampler(centre, width):
    return lambda key: centre + width * mc.sample.normal(key)


def far_normal(rng):
    """A mean, a width, and whether float32 resolves it well."""
    width = power_of_ten(rng, -9, 9)
    offset = pick(rng, 0.0, 30.0, 10 ** rng.uniform(3, 9))
    return float(np.float32(offset * width)), width, offset <= 30


def mean_under_a_sampler(rng):
    centre, width, is_resolved = far_normal(rng)
    unit = power_of_ten(rng, -25, 25)
    rate = pick(rng, rng.uniform(0.1, 1), rng.uniform(1, 6))
    cut = rng.uniform(-1, 6)
    options, is_ample = effort(rng, SEQUENCES)

    def f(x):
        z = (x - centre) / width
        return jnp.stack([unit * jnp.exp(rate * z), jnp.where(z > cut, 1.0, 0.0)])

    def solve(key):
        return mc.expect(key, f, normal_sampler(centre, width), **options)

    exact = [unit * np.exp(rate**2 / 2), scipy.stats.norm.sf(cut)]
    what = f"{unit:g} exp({rate:g} z) and z > {cut:g} under N({centre:g}, {width:g}), {options}"
    return Problem(what, solve, exact, is_resolved and is_ample and rate < 1 and cut < 3)


def proposal(rng):
    """A normal target of another width than the proposal's, by importance sampling or by a chain of one ratio."""
    centre, width, is_resolved = far_normal(rng)
    ratio = pick(rng, rng.uniform(0.3, 1.1), rng.uniform(1.1, 3))
    constant = pick(rng, 0.0, -1e3, -power_of_ten(rng, 4, 9))
    way = pick(rng, "importance", "self_normalized", "ratio_chain")
    options, is_ample = effort(rng, SEQUENCES)
    sampler = normal_sampler(centre, width)
    norm = width * np.sqrt(2 * np.pi)

    def square(x):
        return ((x - centre) / width) ** 2

    def log_density(spread, shift):
        return lambda x: shift - square(x) / (2 * spread**2)

    def solve(key):
        if way == "importance":
            target = log_density(ratio, 0.0)
            log_proposal = log_density(1.0, -np.log(norm))
            return mc.integration.importance(key, lambda x: jnp.exp(target(x)), sampler, log_proposal, **options)
        old = log_density(1.0, constant)
        new = log_density(ratio, constant)
        if way == "ratio_chain":
            return mc.integration.ratio_chain(key, [old, new], [sampler], start=norm, **options)
        return mc.integration.self_normalized(key, square, sampler, lambda x: new(x) + square(x) / 2, **options)

    exact = ratio**2 if way == "self_normalized" else ratio * norm
    what = f"{way} from N({centre:g}, {width:g}) to {ratio:g} times the width, + {constant:g}, {options}"
    return Problem(what, solve, exact, is_resolved and is_ample and ratio < 1.1 and constant >= -1e3)


FORMS = smooth_in_a_far_box, ball, jump_on_a_slope, singular_end, open_end, peak, mean_under_a_sampler, proposal


def draw(rng):
    return pick(rng, *FORMS)(rng)
