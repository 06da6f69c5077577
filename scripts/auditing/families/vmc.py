"""Variational energies and gradients in the user's own units, with offsets, periods, kinks, walls and bad starts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from problem import Problem, pick, power_of_ten

import jaxmc as mc

N_CHAINS = 256


@dataclasses.dataclass(frozen=True)
class Units:
    """Those of length and energy, and the constants that are added to the potential and to log psi."""

    length: float
    energy: float
    offset: float
    log_offset: float

    @property
    def mass(self):
        return 1 / (self.energy * self.length**2)

    @property
    def are_fair(self):
        return abs(self.offset) <= 100 and abs(self.log_offset) <= 100


def draw_units(rng):
    length, energy = pick(rng, (0, 0), (0, 0), (3, -2), (-10, 0), (-8, -19), (0, 25), (0, -25), (8, -20))
    offset = pick(rng, 0.0, 0.0, 0.0, -100.0, power_of_ten(rng, 3, 9))
    log_offset = pick(rng, 0.0, 0.0, 0.0, 0.0, 100.0, -power_of_ten(rng, 3, 8))
    return Units(power_of_ten(rng, length - 1, length + 1), power_of_ten(rng, energy, energy + 1), offset, log_offset)


def uniform(rng, lowest, highest):
    return float(np.float32(rng.uniform(lowest, highest)))


def variational(rng, what, potential, log_psi, a, start, energy, is_healthy, widths=1.0):
    """The energy and its slope in `a`. The functions are in natural units, and `energy` maps `a` to the truth."""
    units = draw_units(rng)
    lengths = np.float32(units.length * widths)
    with np.errstate(over="ignore"):
        mass = units.mass / np.square(widths)
    is_ample = rng.random() > 0.15
    options = {"n_steps": pick(rng, 400, 1500), "n_warmup": pick(rng, 500, 3000, "auto")}
    if not is_ample:
        options = {"n_steps": pick(rng, 3, 30, 300), "n_warmup": pick(rng, 0, 5, 30)}

    def solve(key):
        hamiltonian = mc.vmc.Hamiltonian(lambda x: units.energy * (potential(x / lengths) + units.offset), mass)
        positions = np.float32(start * lengths)
        run = mc.vmc.run(
            key, hamiltonian, lambda a, x: log_psi(a, x / lengths) + units.log_offset, a, positions, **options
        )
        return jax.tree.map(lambda *fields: np.stack(fields), *jax.device_get((run.energy, run.gradient)))

    slope = (energy(a + 1e-5) - energy(a - 1e-5)) / 2e-5
    exact = units.energy * np.array([energy(a) + units.offset, slope])
    is_healthy = is_healthy and is_ample and units.are_fair and np.max(mass) < 1e36
    return Problem(f"{what}, a = {a:g}, {units}, {options}", solve, exact, is_healthy)


def by_quadrature(x, potential, log_psi):
    """The energy on a fine grid, from the squared differences of psi, which is right for kinks too."""
    psi = np.exp(log_psi - log_psi.max())
    kinetic = np.trapezoid(np.gradient(psi, x) ** 2, x) / 2
    return (kinetic + np.trapezoid(potential * psi**2, x)) / np.trapezoid(psi**2, x)


def no_energy(a):
    """That of a trial function which has none, so that any answer without a flag is wrong."""
    return np.nan


def oscillator(rng):
    """Anharmonic, with a kink of any size anywhere, or a wall at which psi does not vanish.

    Such a wall needs no flag only if it is so far out that the answer is the energy of psi up to it.
    """
    quartic = pick(rng, 0.0, uniform(rng, 0, 0.3))
    kind = pick(rng, "smooth", "smooth", "smooth", "abs", "root", "wall")
    size = pick(rng, -1, 1) * power_of_ten(rng, -2.5, -0.3)
    by_abs = size if kind == "abs" else 0.0
    by_root = size if kind == "root" else 0.0
    place = uniform(rng, -2, 2)
    wall = uniform(rng, 0.5, 2.5) if kind == "wall" else 1e9

    def log_psi(a, x, xp=jnp):
        return -a * x**2 - by_abs * xp.abs(x - place) - by_root * xp.sqrt((x - place) ** 2 + 1e-30)

    def potential(x, xp=jnp):
        return xp.where(x < wall, x**2 / 2 + quartic * x**4, np.inf)

    def energy(a):
        x = np.linspace(-12, min(wall - 1e-9, 12), 200_001)
        return by_quadrature(x, potential(x, np), log_psi(a, x, np))

    start = np.full(N_CHAINS, pick(rng, 0.0, 0.3, -30.0))
    what = f"oscillator + {quartic:g} x^4 from {start[0]:g}, {kind} of {size:g} at {place:g}, wall at {wall:g}"
    return variational(rng, what, potential, log_psi, uniform(rng, 0.3, 0.9), start, energy, kind == "smooth")


def well(rng):
    """A linear potential behind a wall, where psi vanishes as a power, or does not quite."""
    power = pick(rng, 1.0, 2.0, uniform(rng, 1.5, 3))
    gap = pick(rng, 0.0, 0.0, 0.0, power_of_ten(rng, -1.5, 0))

    def energy(k):
        return k**2 / (2 * (2 * power - 1)) + (2 * power + 1) / (2 * k)

    def potential(x):
        return jnp.where(x > 0, x, jnp.inf)

    def log_psi(k, x):
        return power * jnp.log(x + gap) - k * x

    gap = gap if power == 1 else 0.0
    start = np.full(N_CHAINS, pick(rng, 1e-3, 1.0, 40.0))
    what = f"linear well, (x + {gap:g})^{power:g} from {start[0]:g}"
    return variational(
        rng, what, potential, log_psi, uniform(rng, 0.7, 2), start, no_energy if gap else energy, not gap
    )


def hydrogen_like(rng):
    charge = pick(rng, 1.0, 2.0, 10.0)
    z = charge * uniform(rng, 0.7, 1.3)

    def potential(x):
        return -charge / jnp.linalg.norm(x)

    def log_psi(z, x):
        return -z * jnp.linalg.norm(x)

    start = pick(rng, 0.01, 1.0, 10.0) * rng.normal(size=(N_CHAINS, 3))
    return variational(rng, f"charge {charge:g}", potential, log_psi, z, start, lambda z: z**2 / 2 - charge * z, True)


def unlike_widths(rng):
    widths = np.array([power_of_ten(rng, -2, 2) for _ in range(3)])

    def potential(x):
        return jnp.sum(x**2) / 2

    def log_psi(a, x):
        return -a * jnp.sum(x**2)

    def energy(a):
        return 3 * (a / 2 + 1 / (8 * a))

    start = np.full((N_CHAINS, 3), pick(rng, 0.0, 5.0))
    what = f"oscillators of widths {widths}"
    return variational(rng, what, potential, log_psi, uniform(rng, 0.3, 0.8), start, energy, True, widths)


def ring(rng):
    """psi may be flat, or have a kink where the nearest image changes."""
    depth = power_of_ten(rng, -1, 1.5)
    pull = pick(rng, 0.0, 0.0, 0.0, power_of_ten(rng, -1, 0.7))

    def potential(x, xp=jnp):
        return depth * xp.cos(2 * np.pi * (x % 1))

    def log_psi(a, x, xp=jnp):
        return -a * xp.cos(2 * np.pi * (x % 1)) - pull * (x - xp.round(x)) ** 2

    def energy(a):
        x = np.linspace(-0.5, 0.5, 100_001)
        return by_quadrature(x, potential(x, np), log_psi(a, x, np))

    a = pick(rng, 0.0, power_of_ten(rng, -2, 0.3), power_of_ten(rng, -2, 0.3))
    start = np.full(N_CHAINS, rng.random())
    return variational(rng, f"ring of depth {depth:g}, pull {pull:g}", potential, log_psi, a, start, energy, not pull)


def slow_tails(rng):
    """psi = (1 + x^2)^-a in a well of finite depth. It can be normalised only if a > 1/4."""
    depth = uniform(rng, 0.5, 3)
    a = pick(rng, 0.0, uniform(rng, -0.5, 0.25), uniform(rng, 0.3, 1), uniform(rng, 2, 4), uniform(rng, 2, 4))

    def energy(a):
        def moment(power):
            return scipy.special.beta(0.5, power - 0.5)

        kinetic = 2 * a**2 * (moment(2 * a + 1) - moment(2 * a + 2))
        return (kinetic - depth * moment(2 * a + 1)) / moment(2 * a)

    def potential(x):
        return -depth / (1 + x**2)

    def log_psi(a, x):
        return -a * jnp.log1p(x**2)

    start = rng.normal(size=N_CHAINS)
    truth = energy if a > 0.25 else no_energy
    return variational(rng, f"slow tails, depth {depth:g}", potential, log_psi, a, start, truth, a >= 2)


def draw(rng):
    return pick(rng, oscillator, oscillator, well, hydrogen_like, unlike_widths, ring, slow_tails)(rng)
