"""Random paths with stiff and slow rates, offsets, units, forcing, barriers, large counts and rare events."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats
from problem import Problem, pick, power_of_ten

import jaxmc as mc

N_PATHS = 2000


def single(number):
    """The nearest float32, so that the problem and its exact answer use the same number."""
    return float(np.float32(number))


def two_times(rng, end):
    return np.float32([end * pick(rng, 1e-3, 0.1, 0.5), end]).astype(float)


def moments(paths, name=None):
    """Means and then variances, as one estimate."""
    both = [each if name is None else each[name] for each in jax.device_get((paths.mean, paths.variance))]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=None), *both)


def pick_unit(rng):
    return pick(rng, 1.0, power_of_ten(rng, -9, 9), power_of_ten(rng, -9, 9), power_of_ten(rng, -24, 24))


def is_resolved(means, variances):
    """Whether float32 can hold each variance, and tell the paths apart."""
    return bool(np.all((variances > 1e-34) & (variances < 1e36) & (np.sqrt(variances) > 1e-5 * np.abs(means))))


def ornstein_uhlenbeck(rng):
    """Relaxation to a far centre under a periodic force, in the default steps or in few."""
    end = power_of_ten(rng, -6, 6)
    times = two_times(rng, end)
    rate = single(power_of_ten(rng, -3, 4) / end)
    width = pick_unit(rng)
    noise = single(width * np.sqrt(2 * max(rate, 1 / end)))
    centre = single(width * pick(rng, 0.0, 0.0, 1e3, power_of_ten(rng, 3, 8)))
    start = single(centre + width * pick(rng, 0.0, 3.0, 30.0))
    frequency = single(power_of_ten(rng, -1, 2.5) / end)
    force = single(pick(rng, 0.0, 1.0) * width * max(rate, frequency))
    n_substeps = pick(rng, None, None, 20)

    def drift(t, x):
        return force * jnp.cos(frequency * t) - rate * (x - centre)

    def solve(key):
        sizes = {"n_paths": N_PATHS, "n_substeps": n_substeps}
        return moments(mc.processes.sde(key, drift, lambda t, x: noise, start, times, **sizes))

    decay = np.exp(-rate * times)
    response = force * ((np.exp(1j * frequency * times) - decay) / (rate + 1j * frequency)).real
    means = centre + (start - centre) * decay + response
    variances = -(noise**2) * np.expm1(-2 * rate * times) / (2 * rate)
    what = (
        f"Ornstein-Uhlenbeck at rate {rate:g} from {start:g} to {centre:g}, noise {noise:g}, "
        f"force {force:g} at {frequency:g}, times {times}, n_substeps {n_substeps}"
    )
    is_healthy = is_resolved(means, variances) and n_substeps is None and rate * end < 3000
    return Problem(what, solve, [*means, *variances], is_healthy)


def price(rng):
    """Growth from far below the spacing of floats to a heavy tail, exactly or by Milstein's scheme."""
    end = power_of_ten(rng, -4, 4)
    times = two_times(rng, end)
    start = pick_unit(rng)
    drift = single(pick(rng, -1, 1) * pick(rng, power_of_ten(rng, -8, 0), rng.uniform(0, 8)) / end)
    log_width = pick(rng, power_of_ten(rng, -9, -2), power_of_ten(rng, -2, -0.4), power_of_ten(rng, -2, 0.5))
    volatility = single(log_width / np.sqrt(end))
    is_exact = pick(rng, True, False)

    def solve(key):
        if is_exact:
            law = {"drift": drift, "volatility": volatility}
            return moments(mc.processes.geometric_brownian(key, start, times, n_paths=N_PATHS, **law))
        coefficients = (lambda t, x: drift * x), (lambda t, x: volatility * x)
        return moments(mc.processes.sde(key, *coefficients, start, times, n_paths=N_PATHS, method="milstein"))

    means = start * np.exp(drift * times)
    variances = means**2 * np.expm1(volatility**2 * times)
    name = "geometric_brownian" if is_exact else "Milstein's price"
    what = f"{name} from {start:g}, drift {drift:g}, volatility {volatility:g}, times {times}"
    is_affordable = is_exact or (drift * end) ** 2 < 300 * log_width
    return Problem(
        what, solve, [*means, *variances], is_resolved(means, variances) and log_width < 0.4 and is_affordable
    )


def langevin(key, times, start, centre, length, quadratic, quartic, **bath):
    def potential(x):
        z = (x - centre) / length
        return quadratic * z**2 / 2 + quartic * z**4 / 4

    return mc.processes.langevin(key, potential, start, times, n_paths=N_PATHS, **bath)


def oscillator(rng):
    """From free to stiff, and from ringing to overdamped. `length` and `end` are the units of the exact solution."""
    end = power_of_ten(rng, -6, 3)
    times = np.float32([end / 2, end]).astype(float)
    length = power_of_ten(rng, -9, 3)
    mass = power_of_ten(rng, -12, 3)
    energy = mass * (length / end) ** 2
    damping = power_of_ten(rng, -1, 4.5)
    frequency = pick(rng, 0.0, power_of_ten(rng, -1, 3), power_of_ten(rng, 0, 2))
    quadratic = single(energy * frequency**2)
    bath = {"mass": mass, "friction": single(damping * mass / end), "temperature": single(energy)}
    centre = single(length * pick(rng, 0.0, 0.0, power_of_ten(rng, 0, 6)))
    start = single(centre + length * pick(rng, 0.0, 3.0) / max(frequency, 1))
    name = pick(rng, "position", "position", "velocity")

    # The means of x, v, x^2, x v, v^2 and 1 obey linear equations.
    k = frequency**2
    of_means = np.array([[0, 1], [-k, -damping]])
    of_squares = np.array([[0, 2, 0, 0], [-k, -damping, 1, 0], [0, -2 * k, -2 * damping, 2 * damping], [0, 0, 0, 0]])
    flows = np.array([scipy.linalg.expm(of_means * time / end)[:, 0] for time in times]) * (start - centre)
    squares = np.array([scipy.linalg.expm(of_squares * time / end)[:, -1] for time in times]) * length**2
    means = centre + flows[:, 0] if name == "position" else flows[:, 1] / end
    variances = squares[:, 0] if name == "position" else squares[:, 2] / end**2

    def solve(key):
        return moments(langevin(key, times, start, centre, length, quadratic, 0.0, **bath), name)

    what = (
        f"{name} of an oscillator, frequency {frequency:g} and damping {damping:g} per {end:g}, from {start:g}, {bath}"
    )
    is_healthy = is_resolved(centre, squares[:, 0]) and is_resolved(means, variances) and energy > 1e-30
    return Problem(what, solve, [*means, *variances], is_healthy)


def double_well(rng):
    """From the top of the barrier to equilibrium. Over so long a time, paths with unlike steps part company."""
    barrier = single(rng.uniform(0.2, 4))
    friction = power_of_ten(rng, -0.7, 1)
    end = power_of_ten(rng, 2.3, 3.3)
    z = np.linspace(-5, 5, 4001)
    weights = np.exp(barrier * (2 * z**2 - z**4))
    variance = np.average(z**2, weights=weights)

    def solve(key):
        return moments(
            langevin(key, [end / 2, end], 0.0, 0.0, 1.0, -4 * barrier, 4 * barrier, friction=friction), "position"
        )

    return Problem(f"a barrier of {barrier:g}, friction {friction:g}, time {end:g}", solve, [0, 0, variance, variance])


def population(rng):
    """Births, deaths and immigration, of a few or of a billion."""
    end = power_of_ten(rng, -8, 8)
    times = np.float32([end / 2, end]).astype(float)
    start = pick(rng, 0, 1, 50, 10**6, 10**9)
    per_head = 2 / end / max(1, start / 50)
    birth = single(per_head * pick(rng, 0.0, rng.random()))
    death = single(per_head * rng.uniform(0.05, 1))
    arrivals = pick(rng, power_of_ten(rng, -5, 0), power_of_ten(rng, 0, 2.5), power_of_ten(rng, 0, 2.5))
    immigration = single(arrivals / end)

    def solve(key):
        reactions = {"X -> 2 X": birth, "X -> ": death, "-> X": immigration}
        return moments(mc.processes.gillespie(key, reactions, {"X": start}, times, n_paths=N_PATHS), "X")

    # The change of the mean, the variance and 1 obey linear equations.
    growth = birth - death
    turnover = birth + death
    rates = [
        [growth, 0, growth * start + immigration],
        [turnover, 2 * growth, turnover * start + immigration],
        [0, 0, 0],
    ]
    changes, variances, _ = np.array([scipy.linalg.expm(np.array(rates) * time)[:, -1] for time in times]).T
    what = f"a population of {start}, birth {birth:g}, death {death:g}, immigration {immigration:g}, times {times}"
    return Problem(what, solve, [*(start + changes), *variances], start > 1 or arrivals > 1)


def walk(rng):
    """Steps with a drift, and with a jump that may be rare."""
    unit = pick_unit(rng)
    drift = pick(rng, 0.0, 1.0, power_of_ten(rng, 1, 6))
    chance = pick(rng, 0.0, 0.0, power_of_ten(rng, -4, -1))
    jump = power_of_ten(rng, 0, 2)
    times = np.array([pick(rng, 1, 10), pick(rng, 10, 300, 3000)])

    def step(key):
        for_size, for_jump = jax.random.uniform(key, (2,))
        return unit * (drift + (2 * for_size - 1) + jnp.where(for_jump < chance, jump, 0.0))

    def solve(key):
        return moments(mc.processes.random_walk(key, times, step=step, n_paths=N_PATHS))

    means = unit * times * (drift + chance * jump)
    variances = unit**2 * times * (1 / 3 + chance * (1 - chance) * jump**2)
    what = f"a walk in units of {unit:g}, drift {drift:g}, jumps of {jump:g} with chance {chance:g}, times {times}"
    return Problem(what, solve, [*means, *variances], is_resolved(means, variances) and chance == 0)


def rare_event(rng):
    """A tail of an Ornstein-Uhlenbeck process, as an event and as a payoff. The tail magnifies a step's bias."""
    rate = power_of_ten(rng, -1, 2.5)
    centre = pick(rng, 0.0, 0.0, power_of_ten(rng, 2, 7))
    width = np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
    threshold = single(centre + width * rng.uniform(0, 5))

    def observe(x):
        return {"event": x > threshold, "payoff": jnp.maximum(x - threshold, 0)}

    def solve(key):
        coefficients = (lambda t, x: rate * (centre - x)), (lambda t, x: 1.0)
        mean = mc.processes.sde(key, *coefficients, centre, 1.0, n_paths=10 * N_PATHS, observe=observe).mean
        return jax.tree.map(lambda *parts: np.stack(parts), *jax.device_get(mean).values())

    z = (threshold - centre) / width
    chance = scipy.stats.norm.sf(z)
    what = f"an event of chance {chance:g} at rate {rate:g}, about {centre:g}"
    exact = [chance, width * (scipy.stats.norm.pdf(z) - z * chance)]
    return Problem(what, solve, exact, chance > 5e-3 and centre < 1e4 * width)


def draw(rng):
    forms = ornstein_uhlenbeck, price, oscillator, population, walk
    return pick(rng, *forms, *forms, ornstein_uhlenbeck, double_well, rare_event, rare_event)(rng)
