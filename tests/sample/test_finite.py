import jax
import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import strategies as st

from jaxmc import sample
from tests.helpers import jit_once
from tests.sample.checks import KEY, N, assert_follows, finite_law

SIZE = 100


def alias_probabilities(table):
    cuts, aliases = np.asarray(table.cuts, float), np.asarray(table.aliases)
    kept, given = np.where(aliases < 0, 1 - cuts, cuts), np.where(aliases < 0, cuts, 1 - cuts)
    return (kept + np.bincount(np.maximum(aliases, ~aliases), given, len(cuts))) / len(cuts)


def tower_probabilities(table):
    tops = np.asarray(table.tops[1]).astype(np.uint64) << 32 | np.asarray(table.tops[0])
    return np.diff(tops, prepend=np.uint64(0)) / float(tops[-1])


def assert_exact(weights):
    """Each probability is right to float32's precision, so a zero is exactly zero."""
    exact = weights / weights.sum()
    for found in alias_probabilities(sample.alias_table(weights)), tower_probabilities(sample.tower_table(weights)):
        np.testing.assert_allclose(found, exact, rtol=1e-6, atol=2.0**-61)
        assert not found[weights == 0].any()


@pytest.mark.parametrize("build", [sample.alias_table, sample.tower_table])
@pytest.mark.parametrize("size", [3, SIZE])
def test_draws(build, size):
    weights = np.arange(1.0, size + 1) * (np.arange(size) % 3 != 1)
    x = np.asarray(sample.categorical(KEY, build(weights), N))
    assert_follows(x, finite_law(weights), finite_law(weights**1.1))
    assert set(x.tolist()) <= set(np.flatnonzero(weights))


@for_any(st.lists(st.sampled_from([0, 1, 2, 3]) | st.floats(1e-12, 1e3), min_size=1, max_size=SIZE).filter(any))
def test_tables_hold_the_probabilities(weights):
    assert_exact(np.resize(np.array(weights, float), SIZE))


@pytest.mark.parametrize("kind", ["one doubled", "zipf", "sparse"])
def test_a_million_categories_in_float32(kind):
    rng, k = np.random.default_rng(0), np.arange(10**6)
    weights = {"one doubled": 1.0 + (k == 5), "zipf": (k + 1.0) ** -2, "sparse": rng.random(10**6) * (k % 7 == 3)}[kind]
    assert_exact(weights)


def test_draws_reach_a_million_categories_evenly():
    x = np.asarray(sample.categorical(KEY, sample.alias_table(np.arange(10**6) % 2), N))
    assert np.all(x % 2 == 1)
    assert_follows(x // 10**4, finite_law(np.ones(100)))
    assert_follows(x // 2 % 64, finite_law(np.ones(64)))


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_weights_beyond_float32(scale):
    assert_exact(np.array([1, 0, 3]) * scale)


def test_huge_traced_weights_under_vmap():
    weights = np.float32([[3e38, 0, 3e38], [0, 1e-30, 0]])
    x = np.asarray(jit_once(jax.vmap(lambda w: sample.categorical(KEY, w, 100)))(weights))
    assert [np.unique(row).tolist() for row in x] == [[0, 2], [1]]
