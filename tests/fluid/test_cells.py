"""The fast ways to find and count pairs, against plain sums over all of them in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxmc as mc
from jaxmc._core.staging import stage
from jaxmc.fluid.box import crystal
from jaxmc.fluid.cells import Cells, choose_cells
from jaxmc.fluid.histogram import open_histogram
from jaxmc.fluid.observables import Observables
from jaxmc.fluid.simulation import _find_cells
from jaxmc.fluid.sweep import sweep_kernel
from jaxmc.fluid.tails import Tails
from tests.helpers import assert_within, jit_once

BOX = np.array([9.0, 11.0], np.float32)
CELLS = Cells((4, 5), 32)  # A spill of 32 too.
N = 301
REACH = 2.0
TEMPERATURE = np.float32(1)


def soft(square, xp=jnp):
    return xp.maximum(1 - square / REACH**2, 0) ** 2


def squares_between(points, others):
    offsets = points[:, :, None].astype(float) - others[:, None]
    sides = BOX[:, None, None]
    return ((offsets - sides * np.round(offsets / sides)) ** 2).sum(0)


def crowded(n_in_cell, seed):
    """So many particles in the first cell, and the others evenly in the rest of the box."""
    rng = np.random.default_rng(seed)
    places = np.stack(np.unravel_index(np.arange(N) % 19 + 1, CELLS.counts))
    places[:, :n_in_cell] = 0
    return ((places + rng.uniform(0.01, 0.99, (2, N))) * (BOX / CELLS.counts)[:, None]).astype(np.float32)


def plain_sweep(potential, particles, words, step):
    particles = particles.astype(float)
    for own, (*shifts, chance) in enumerate((words + 0.5) / 2**32):
        new = (particles[:, own] + step * (2 * np.array(shifts) - 1)) % BOX
        both = np.stack([particles[:, own], new], 1)
        before, after = potential(squares_between(both, np.delete(particles, own, 1)), np).sum(1)
        if chance < np.exp((before - after) / TEMPERATURE):
            particles[:, own] = new
    return particles


@pytest.mark.release
@pytest.mark.parametrize("cells", [None, CELLS])
def test_a_sweep_makes_the_moves_of_a_plain_one_however_full_the_cells_are(cells):
    def attraction(square, xp=jnp):
        return -soft(square, xp)

    # The first cell has room; it spills; it overflows as it draws particles in; it has overflowed from the start.
    starts = np.stack([crowded(n, n) for n in (5, 40, 63, 100)])
    words = np.random.default_rng(0).integers(0, 2**32, (len(starts), N, 3), np.uint32)
    kernel = sweep_kernel(stage(attraction, np.float32(1)), jnp.asarray(BOX), TEMPERATURE, np.float32(1), cells)
    moved, info = jit_once(jax.vmap(lambda words, start: kernel.transition(words, kernel.init(start))))(words, starts)
    expected = np.stack([plain_sweep(attraction, *each, 1.0) for each in zip(starts, words, strict=True)])
    np.testing.assert_allclose(moved.position, expected, atol=1e-5)
    np.testing.assert_allclose(info.accepted, (expected != starts).any(1).mean(1), rtol=1e-6)
    assert not info.invalid.any()
    fullest = [np.histogram2d(*end, CELLS.counts, [(0, side) for side in BOX])[0].max() for end in expected]
    assert 32 < fullest[1] < 64 < fullest[2]


@pytest.mark.release
@pytest.mark.parametrize(("cells", "n"), [(None, N), (CELLS, N - 1)])
def test_measurements_are_those_over_all_pairs(cells, n):
    """Each start is measured at many translations, which between them choose every particle as a centre."""
    starts = np.stack([crowded(k, k)[:, :n] for k in (5, 50, 100)])
    starts[..., 1] = starts[..., 0]  # Two particles in one place are a pair too.
    shifts = np.linspace(0, BOX[0] / n, n if cells else 1, endpoint=False)[:, None, None] * [[1], [0]]
    observables = Observables(stage(soft, np.float32(1)), jnp.asarray(BOX), TEMPERATURE, None, Tails(), 9, cells)
    found = jax.jit(jax.vmap(observables.measure))((starts[:, None] + shifts).reshape(-1, 2, n).astype(np.float32))
    found = {name: np.reshape(each, (len(starts), len(shifts), -1)).astype(float) for name, each in found.items()}
    edges = np.linspace(0, BOX[0] / 2, 10)
    for chain, start in enumerate(starts):
        squares = squares_between(start, start)[np.triu_indices(n, 1)]
        virial = (4 * squares / REACH**2 * np.sqrt(soft(squares, np))).sum()
        counts = np.histogram(np.sqrt(squares), edges)[0]
        np.testing.assert_allclose(found["energy"][chain], soft(squares, np).sum() / n, rtol=1e-5)
        np.testing.assert_allclose(found["pressure"][chain], (n * TEMPERATURE + virial / 2) / BOX.prod(), rtol=1e-5)
        exact = counts / len(squares) * BOX.prod() / np.diff(np.pi * edges**2)
        np.testing.assert_allclose(found["pair_correlation"][chain].mean(0), exact, rtol=5e-4)


@pytest.mark.release
def test_many_hard_rods_match_the_exact_gas():
    """They go through cells. The k-th neighbour lies k diameters away, plus a Beta share of the free length."""
    n, length, edges = 600, 1200.0, np.linspace(0, 6, 13)
    gaps = 1 + (length - n) * np.random.default_rng(0).dirichlet(np.ones(n), 32)
    sizes = {"n_particles": n, "n_chains": 32, "n_sweeps": 100, "n_warmup": 0, "n_bins": 1200}
    rods = mc.fluid.hard_spheres()
    assert _find_cells(rods, None, [length], gaps.cumsum(1)[:1], None)
    result = mc.fluid.simulate(jax.random.key(0), rods, [length], 1.0, start=gaps.cumsum(1)[..., None], **sizes)
    reached = sum(scipy.stats.beta.cdf((edges - k) / (length - n), k, n - k) for k in range(1, 7))
    exact = np.diff(reached) / np.diff(edges) * length / (n - 1)
    assert_within(result.pair_correlation[2:12], exact[2:], most_error=0.015)
    assert (result.pair_correlation.value[:2].tolist(), float(result.energy.value)) == ([0, 0], 0)


@pytest.mark.parametrize("shape", [(4, 128), (3, 5)])
def test_a_histogram_counts_exactly_even_if_one_bin_gets_nearly_everything(shape):
    numbers = np.random.default_rng(0).choice(6, (50, *shape), p=[0.01, 0.01, 0.9, 0.01, 0.02, 0.05]).astype(np.int32)
    empty = open_histogram(5, len(numbers), shape)
    counts = jit_once(lambda: jax.lax.scan(lambda so_far, tile: (so_far.add(tile), None), empty, numbers)[0].total())()
    assert counts.tolist() == np.bincount(numbers.ravel())[:5].tolist()


def test_cells_are_chosen_where_they_gain_with_room_for_the_start():
    def liquid(n, box):
        return (crystal(n, box) * box).T

    small, large = (np.full(3, (n / 0.8) ** (1 / 3)) for n in (500, 5000))
    assert choose_cells(small, 2.55, liquid(500, small)) is None
    assert choose_cells(large, 2.55, liquid(5000, large)) == Cells((7, 7, 7), 32)
    assert choose_cells(large * [1, 1, 3], 2.55, liquid(5000, large)) == Cells((7, 7, 21), 32)
    own, whole = mc.fluid.lennard_jones(cutoff=2.5), mc.fluid.lennard_jones()
    start = liquid(5000, large)
    assert _find_cells(own, None, large, start, None) == _find_cells(whole, 2.5, large, start, {"cells": True})
    assert _find_cells(own, 4.0, large, start, None).counts == (7, 7, 7)
    assert _find_cells(whole, None, large, start, None) is None
    assert _find_cells(own, None, large, start, {"n_chains": 64}) is None
