"""Markov chains in the user's own units, with offsets, periods, kinks, walls, modes, bad starts and short runs."""

import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from problem import Problem, pick, power_of_ten

import jaxmc as mc

KERNELS = {"random_walk": mc.mcmc.random_walk, "mala": mc.mcmc.mala}
N_CHAINS = 256


def lengths(rng):
    """The lengths of a run, and whether they are ample."""
    if rng.random() < 0.25:
        return {"n_steps": pick(rng, 1, 5, 30, 300), "n_warmup": pick(rng, 0, 2, 10, 50)}, False
    return {"n_steps": pick(rng, 500, 2000), "n_warmup": pick(rng, 1000, 5000, "auto")}, True


def chain_problem(rng, what, log_density, start, observe, exact, is_healthy, kernels=("random_walk",)):
    name = pick(rng, *kernels)
    options, is_ample = lengths(rng)
    positions = np.asarray(start, np.float32)

    def solve(key):
        return mc.mcmc.run(key, KERNELS[name](log_density), positions, observe=observe, **options).estimates

    return Problem(f"{name}, {what}, {options}", solve, exact, is_healthy and is_ample)


def correlated_gaussian(rng):
    """Three coordinates of unlike widths, far from 0, under a large log-density, observed in any unit."""
    widths = np.float32([power_of_ten(rng, -6, 6) for _ in range(3)])
    offset = pick(rng, 0.0, 10.0, 1e3, power_of_ten(rng, 4, 8))
    means = np.float32(offset * widths)
    constant = pick(rng, 0.0, 0.0, -1e3, -power_of_ten(rng, 4, 9))
    distance = pick(rng, 0.0, 3.0, 100.0)
    unit = power_of_ten(rng, -25, 25)
    rho = float(np.float32(rng.uniform(-0.8, 0.8)))

    def log_density(x):
        z = (x - means) / widths
        return constant - (z[0] ** 2 + (z[1] - rho * z[0]) ** 2 / (1 - rho**2) + z[2] ** 2) / 2

    def observe(x):
        z = (x - means) / widths
        return unit * jnp.stack([z[0] * z[1], z[2] ** 2, z[1]])

    what = f"Gaussian of widths {widths}, {offset:g} from 0, start {distance:g} off, + {constant:g}, unit {unit:g}"
    start = np.tile(means + distance * widths, (N_CHAINS, 1))
    is_healthy = offset <= 1e3 and constant >= -1e3
    return chain_problem(rng, what, log_density, start, observe, unit * np.array([rho, 1, 0]), is_healthy, KERNELS)


def periodic(rng):
    period = power_of_ten(rng, -9, 9)
    strength = pick(rng, 0.0, power_of_ten(rng, -3, 1))

    def wave(x):
        return jnp.cos(2 * np.pi * (x / period % 1))

    exact = scipy.special.ive(1, strength) / scipy.special.ive(0, strength)
    start = np.full(N_CHAINS, period * rng.random())
    what = f"von Mises of strength {strength:g} and period {period:g}"
    return chain_problem(rng, what, lambda x: strength * wave(x), start, wave, exact, True, KERNELS)


def behind_a_wall(rng):
    shape = float(np.float32(rng.uniform(0.8, 6)))
    scale = power_of_ten(rng, -12, 12)
    chance = power_of_ten(rng, -8, -0.5)
    threshold = float(np.float32(scipy.stats.gamma.isf(chance, shape)))

    def log_density(x):
        return jnp.where(x > 0, (shape - 1) * jnp.log(x / scale) - x / scale, -jnp.inf)

    def observe(x):
        return jnp.stack([x, jnp.where(x / scale > threshold, 1.0, 0.0)])

    start = np.full(N_CHAINS, scale * pick(rng, 1e-4, 1.0, 50.0))
    what = f"gamma of shape {shape:g} and scale {scale:g} from {start[0]:g}, with an event of chance {chance:g}"
    exact = [shape * scale, scipy.stats.gamma.sf(threshold, shape)]
    return chain_problem(rng, what, log_density, start, observe, exact, chance > 3e-3)


def slow_tails(rng):
    """A cusp, and tails from Gaussian to far slower than exponential. Few chains, so errors come from batches."""
    power = pick(rng, 0.5, 1.0, 2.0)
    scale = power_of_ten(rng, -10, 10)
    n_chains = pick(rng, 1, 4)
    n_steps = pick(rng, 300, 3000, 100_000)
    exponent = np.float32([power])  # An array, so that it is data and not part of the program.

    def solve(key):
        kernel = mc.mcmc.random_walk(lambda x: -(jnp.abs(x / scale) ** exponent).sum())
        start = np.zeros(n_chains, np.float32)
        return mc.mcmc.run(key, kernel, start, n_steps=n_steps, n_warmup="auto", observe=jnp.abs).estimates

    exact = scale * scipy.special.gamma(2 / power) / scipy.special.gamma(1 / power)
    what = f"random_walk, exp(-|x / {scale:g}|^{power:g}), {n_chains} chains of {n_steps} steps"
    return Problem(what, solve, exact, n_steps > 3000 and power >= 1)


def two_modes(rng):
    """Chains start in both modes, but not in the right proportion."""
    gap = float(np.float32(rng.uniform(1, 8)))
    weight = float(np.float32(rng.uniform(0.1, 0.9)))
    scale = power_of_ten(rng, -6, 6)

    def log_density(x):
        z = x / scale
        return jnp.logaddexp(np.log(weight) - (z - gap) ** 2 / 2, np.log1p(-weight) - (z + gap) ** 2 / 2)

    start = np.resize([-gap * scale, gap * scale], N_CHAINS)
    what = f"modes at +-{gap:g} widths of {scale:g}, with weight {weight:g}"
    return chain_problem(rng, what, log_density, start, lambda x: x, (2 * weight - 1) * gap * scale, gap < 2.5)


def draw(rng):
    return pick(rng, correlated_gaussian, correlated_gaussian, periodic, behind_a_wall, slow_tails, two_modes)(rng)
