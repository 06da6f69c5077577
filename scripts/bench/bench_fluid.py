"""A Lennard-Jones liquid against a parallel Numba loop, and the cost of a move in a box of ten times the particles."""

import warnings

import jax
import numba
import numpy as np
from harness import Entry, compare, note, seconds

import jaxmc as mc

KEY = jax.random.key(0)
DENSITY = 0.8
TEMPERATURE = 1.5
CUTOFF = 2.5
STEP = 0.13  # About half of the moves are accepted.
N_CHAINS = 64
N_BINS = 50
f32 = np.float32
compiled = numba.njit(fastmath=True, error_model="numpy", inline="always")


@compiled
def square_to(x, y, z, particles, j, side):
    dx = particles[0, j] - x
    dy = particles[1, j] - y
    dz = particles[2, j] - z
    dx -= side * np.rint(dx / side)
    dy -= side * np.rint(dy / side)
    dz -= side * np.rint(dz / side)
    return dx * dx + dy * dy + dz * dz


@compiled
def pair_terms(square):
    """The shifted energy and the virial."""
    sixth = f32(1) / (square * square * square)
    inside = square < f32(CUTOFF**2)
    energy = f32(4) * sixth * (sixth - f32(1)) - f32(4 * (CUTOFF**-12 - CUTOFF**-6))
    virial = sixth * (f32(48) * sixth - f32(24))
    return energy if inside else f32(0), virial if inside else f32(0)


@compiled
def sweep(particles, side, step):
    for i in range(particles.shape[1]):
        x, y, z = particles[0, i], particles[1, i], particles[2, i]
        new_x = x + step * f32(2 * np.random.random() - 1)
        new_y = y + step * f32(2 * np.random.random() - 1)
        new_z = z + step * f32(2 * np.random.random() - 1)
        change = f32(0)
        for j in range(particles.shape[1]):
            before = pair_terms(square_to(x, y, z, particles, j, side))[0]
            after = pair_terms(square_to(new_x, new_y, new_z, particles, j, side))[0]
            change += after - before if j != i else f32(0)
        if np.random.random() < np.exp(-change / TEMPERATURE):
            particles[0, i], particles[1, i], particles[2, i] = new_x, new_y, new_z


@compiled
def measure(particles, side, bins, counts):
    """Counting has a loop of its own, so that the other vectorises."""
    energy = virial = f32(0)
    for i in range(particles.shape[1]):
        x, y, z = particles[0, i], particles[1, i], particles[2, i]
        for j in range(i):
            square = square_to(x, y, z, particles, j, side)
            pair_energy, pair_virial = pair_terms(square)
            energy += pair_energy
            virial += pair_virial
            bins[j] = np.uint32(np.sqrt(square) * (f32(2 * N_BINS) / side))
        for j in range(i):
            counts[bins[j]] += 1
    return energy, virial


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def numba_chains(starts, side, step, n_warmup, n_sweeps, measure_every):
    """Each chain's energy per particle, virial and counts of pairs, in float32."""
    n_chains, _, n_particles = starts.shape
    totals = np.zeros((n_chains, 2))
    counts = np.zeros((n_chains, 2 * N_BINS), np.int64)
    for chain in numba.prange(n_chains):
        particles = starts[chain].copy()
        bins = np.empty(n_particles, np.uint32)
        for done in range(1 - n_warmup, n_sweeps + 1):
            sweep(particles, side, step)
            if done > 0 and done % measure_every == 0:
                energy, virial = measure(particles, side, bins, counts[chain])
                totals[chain, 0] += energy
                totals[chain, 1] += virial
    return totals / (n_sweeps // measure_every * n_particles), counts


def side_of(n_particles):
    return (n_particles / DENSITY) ** (1 / 3)


def simulate(n_particles, **options):
    box = [side_of(n_particles)] * 3
    potential = mc.fluid.lennard_jones(cutoff=CUTOFF)
    return mc.fluid.simulate(KEY, potential, box, TEMPERATURE, n_particles=n_particles, **options)


def race(measure_every, n_particles=256, n_sweeps=1000):
    """jaxmc runs at its defaults: 100 sweeps melt half of its starts, and 500 warm up. Numba takes as many."""
    n_warmup = 600
    last = {}

    def ours():
        last["ours"] = simulate(n_particles, measure_every=measure_every)
        return last["ours"]

    def theirs():
        starts = np.ascontiguousarray(last["ours"].positions.transpose(0, 2, 1))
        last["theirs"], _ = numba_chains(
            starts, f32(side_of(n_particles)), f32(STEP), n_warmup, n_sweeps, measure_every
        )

    work = N_CHAINS * n_particles * (n_warmup + n_sweeps) / 1e6
    how_often = "every sweep" if measure_every == 1 else f"every {measure_every} sweeps"
    job = f"Lennard-Jones, {N_CHAINS} boxes of {n_particles}, measuring {how_often}"
    compare(job, "M moves/s", Entry(ours, work), {"Numba, parallel": Entry(theirs, work, target=1)}, repeats=1)
    energy = last["ours"].energy
    assert abs(last["theirs"][:, 0].mean() - energy.value) < 7 * energy.error, "the two simulate different fluids"


def note_growth():
    """Runs as long as these do not settle, but a move costs the same."""

    def nanoseconds(n_particles, n_sweeps):
        lengths = {"n_chains": 32, "n_warmup": n_sweeps // 2, "n_sweeps": n_sweeps}
        taken = seconds(lambda: simulate(n_particles, start="crystal", **lengths), repeats=1)
        return 1e9 * taken / (32 * n_particles * 1.5 * n_sweeps)

    warnings.simplefilter("ignore", mc.stats.DoubtfulResultWarning)
    growth = nanoseconds(5000, 20) / nanoseconds(500, 200)
    note("Lennard-Jones with a cutoff, time per move at 5,000 particles over that at 500", growth, "x", at_most=3)


def main():
    race(measure_every=1)
    race(measure_every=50)
    note_growth()


if __name__ == "__main__":
    main()
