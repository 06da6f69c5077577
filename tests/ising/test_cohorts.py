"""The words that a cohort of chains makes from one hash, and the test that turns a word into a flip."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.tables import tables_of
from jaxmc.ising.updates.cohorts import cohort_words
from jaxmc.rng.stream import Stream
from jaxmc.thermal.probabilities import is_flipped
from tests.helpers import jit_once

STREAM = Stream(np.array([3, 4], np.uint32))
TABLES = tables_of(Lattice((256, 256)))


def words_of(first, n_chains, width):
    """Of shape (chains, slots)."""
    geometry = TABLES.woven(width)
    units = np.arange(first, first + n_chains, dtype=np.uint32)
    woven = jit_once(lambda: cohort_words(STREAM, jax.numpy.asarray(units), geometry, 1))()
    return np.asarray(geometry.weave.unweave(woven.reshape(len(woven), -1)))


@pytest.mark.parametrize("width", [5, 8, 24, 64])
def test_a_chain_has_the_same_words_in_any_block(width):
    np.testing.assert_array_equal(words_of(3 * width, width, width), words_of(3 * width, width, 1))


def test_any_two_chains_are_independent_and_three_look_so():
    words = words_of(0, 64, 64)
    first, second = np.triu_indices(64, 1)
    top = (words >> 29).astype(np.uint8)
    cells = [8 * top[a] + top[b] for a, b in zip(first, second, strict=True)]
    cells += [16 * (top[a] >> 1) + 4 * (top[a + 1] >> 1) + (top[a + 2] >> 1) for a in range(30)]
    p_values = stats.chisquare([np.bincount(each, minlength=64) for each in cells], axis=1).pvalue
    assert p_values.min() > 1e-4 / len(cells)


@pytest.mark.parametrize("chance", [0.003, 0.5])
def test_the_flips_of_a_cohort_scatter_as_those_of_independent_chains(chance):
    n_flips = (words_of(0, 32, 32) < chance * 2**32).sum(0)
    squares = (n_flips - 32 * chance) ** 2
    error = squares.std() / np.sqrt(len(squares))
    variance = 32 * chance * (1 - chance)
    assert error < 0.03 * variance
    assert abs(squares.mean() - variance) < 4 * error


@pytest.mark.parametrize("update", ["metropolis", "heat-bath"])
def test_the_words_that_flip_a_spin_are_as_many_as_its_chance_asks(update):
    costs = np.float32([-200, -1, 0, 0.5, 5, 15, 200])
    boltzmann = np.exp(-costs.astype(float))
    chances = 15 / 16 * np.minimum(boltzmann, 1) if update == "metropolis" else boltzmann / (1 + boltzmann)
    below = np.maximum(chances * 2**32 * (1 - 1e-6) - 1, 0).astype(np.uint32)
    above = np.minimum(chances * 2**32 * (1 + 1e-6), 2**32 - 1).astype(np.uint32)
    assert is_flipped(update, below, costs).tolist() == [True] * 6 + [False]
    assert not is_flipped(update, above, costs).any()
