"""Ground states by diffusion, with guides of any quality, and time steps that may not suit the user's units."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from problem import Problem, pick, power_of_ten

import jaxmc as mc

N_WALKERS = 512
USUAL_STEPS = np.array([0.005, 0.01, 0.02])


def uniform(rng, lowest, highest):
    return float(np.float32(rng.uniform(lowest, highest)))


def ground_state(rng, what, potential, log_psi, start, exact, is_healthy, rate=1.0):
    """The functions are in natural units, in which `rate` is about the gap. A user may or may not scale the steps."""
    length = pick(rng, 1.0, power_of_ten(rng, -9, 6))
    is_scaled = rng.random() < 0.6
    energy = pick(rng, 1.0, power_of_ten(rng, -18, 18)) if is_scaled else power_of_ten(rng, -5, 4)
    time_steps = 2 * USUAL_STEPS / (energy * rate) if is_scaled else USUAL_STEPS
    offset = pick(rng, 0.0, 0.0, 0.0, -30.0, power_of_ten(rng, 3, 8))
    is_ample = rng.random() > 0.15
    n_steps, n_warmup = (2000, 1000) if is_ample else (pick(rng, 20, 300, 2000), pick(rng, 0, 30, 200))

    def solve(key):
        mass = 1 / (energy * length**2)
        hamiltonian = mc.vmc.Hamiltonian(lambda x: energy * (potential(x / length) + offset), mass)
        options = {"time_steps": time_steps, "n_steps": n_steps, "n_warmup": n_warmup}
        positions = np.float32(start * length)
        return mc.vmc.dmc(key, hamiltonian, lambda _, x: log_psi(x / length), 0.0, positions, **options).energy

    pace = time_steps[0] * energy * rate
    how = f"length {length:g}, energy {energy:g}, + {offset:g}, steps from {pace:g}, {n_steps} after {n_warmup}"
    is_healthy = is_healthy and is_scaled and is_ample and abs(offset) < 100
    return Problem(f"{what}, {how}", solve, energy * (exact + offset), is_healthy)


def lowest_level(potential, lowest, highest):
    """Between two walls, by finite differences on two grids and Richardson's extrapolation."""

    def on_grid(n_intervals):
        x, spacing = np.linspace(lowest, highest, n_intervals + 1, retstep=True)
        diagonal = potential(x[1:-1]) + spacing**-2
        beside = np.full(n_intervals - 2, -(spacing**-2) / 2)
        return scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]

    return (4 * on_grid(4000) - on_grid(2000)) / 3


def oscillator(rng):
    """The guide may be flat, have a kink, or ignore a wall."""
    kind = pick(rng, "smooth", "smooth", "smooth", "smooth", "flat", "kink", "wall")
    quartic = pick(rng, 0.0, uniform(rng, 0, 0.1))
    a = 0.0 if kind == "flat" else uniform(rng, 0.4, 0.7)
    kink = power_of_ten(rng, -2, 0) if kind == "kink" else 0.0
    wall = uniform(rng, 0.5, 2) if kind == "wall" else 1e9

    def potential(x, xp=jnp):
        return xp.where(x < wall, x**2 / 2 + quartic * x**4, np.inf)

    exact = lowest_level(lambda x: potential(x, np), -9, min(wall, 9))
    start = pick(rng, 0.0, 0.0, -8.0) + pick(rng, 0.0, 1.0) * rng.normal(size=N_WALKERS)
    what = f"oscillator + {quartic:g} x^4 from {start[0]:g}, {kind}, a = {a:g}, kink {kink:g}, wall at {wall:g}"
    return ground_state(rng, what, potential, lambda x: -a * x**2 - kink * jnp.abs(x), start, exact, kind == "smooth")


def spiked_well(rng):
    """An oscillator behind a barrier in 1 / x^2. Some walkers start with huge local energies."""
    power = uniform(rng, 2, 3)
    guess = power * uniform(rng, 0.92, 1)
    nearest = power_of_ten(rng, -7, -1)

    def potential(x):
        return jnp.where(x > 0, (x**2 + power * (power - 1) / x**2) / 2, jnp.inf)

    def log_psi(x):
        return guess * jnp.log(x) - x**2 / 2

    start = np.where(rng.random(N_WALKERS) < 0.02, nearest, rng.uniform(0.5, 3, N_WALKERS))
    what = f"spiked well of power {power:g}, guessed as {guess:g}, from {nearest:g}"
    return ground_state(rng, what, potential, log_psi, start, power + 0.5, True, rate=2.0)


def hydrogen_like(rng):
    """The guide has the right cusp, or not."""
    charge = pick(rng, 1.0, 3.0)
    z = charge * pick(rng, 1.0, 1.0, uniform(rng, 0.8, 1.2))
    squeeze = charge**2 * uniform(rng, 0, 0.02)

    def log_psi(x):
        return -z * jnp.linalg.norm(x) - squeeze * jnp.sum(x**2)

    def potential(x):
        return -charge / jnp.linalg.norm(x)

    start = rng.normal(size=(N_WALKERS, 3)) / charge
    what = f"charge {charge:g}, z = {z:g}, squeezed by {squeeze:g}"
    return ground_state(rng, what, potential, log_psi, start, -(charge**2) / 2, z == charge, rate=charge**2 / 2)


def ring(rng):
    """Mathieu's equation."""
    depth = power_of_ten(rng, -1, 0.3)
    a = pick(rng, 0.0, depth * uniform(rng, 0.7, 1.2), depth * uniform(rng, 0.7, 1.2))

    def potential(x):
        return depth * jnp.cos(2 * x)

    start = pick(rng, 0.0, np.pi) * rng.random(N_WALKERS)
    exact = scipy.special.mathieu_a(0, depth) / 2
    what = f"ring of depth {depth:g}, a = {a:g}"
    return ground_state(rng, what, potential, lambda x: -a * jnp.cos(2 * x) / 2, start, exact, a > 0, rate=2.0)


def draw(rng):
    return pick(rng, oscillator, oscillator, spiked_well, hydrogen_like, ring)(rng)
