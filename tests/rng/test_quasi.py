import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import scipy.stats
from scipy.stats import qmc

import jaxmc as mc
from jaxmc.rng.sobol import reverse_bits, reversed_directions
from tests.helpers import keys

KEY = jax.random.key(0)


@pytest.mark.parametrize("start", [0, 2**16 - 32])
def test_unscrambled_sobol_points_are_scipys(start):
    reference = qmc.Sobol(1111, scramble=False)
    expected = (reference.fast_forward(start) if start else reference).random(64)
    np.testing.assert_array_equal(mc.rng.sobol(None, n_dimensions=1111).points(n_points=64, start=start), expected)


def test_every_direction_number_follows_its_polynomial():
    # SciPy cannot skip far enough to show the last ones, so the recurrence is checked in Python's integers.
    numbers = reverse_bits(reversed_directions(21_201))
    np.testing.assert_array_equal(numbers[5] ^ numbers[4], 2**32 * qmc.Sobol(21_201, scramble=False).random(64)[32])
    m = [1, 3, 1]  # The fourth axis has x^3 + x + 1.
    while len(m) < 32:
        m.append(4 * m[-2] ^ 8 * m[-3] ^ m[-3])
    assert numbers[:, 3].tolist() == [value << (31 - k) for k, value in enumerate(m)]


def test_unscrambled_halton_points_are_scipys():
    points = mc.rng.halton(None, n_dimensions=40).points(n_points=500)
    np.testing.assert_allclose(points, qmc.Halton(40, scramble=False).random(500), atol=3e-7)


@hypothesis.given(st.integers(0, 2**30 - 1))
def test_any_halton_point_is_its_index_written_backwards(index):
    point = np.asarray(mc.rng.halton(None, n_dimensions=3000).points(n_points=1, start=index))[0]
    for axis, base in (0, 2), (1, 3), (12, 41), (2999, 27449):
        assert point[axis] == pytest.approx(sum(index // base**k % base / base ** (k + 1) for k in range(30)), abs=4e-7)


@hypothesis.given(st.integers(0, 2**31 - 1))
def test_scrambling_leaves_one_point_in_every_box(seed):
    x, y = np.asarray(mc.rng.sobol(jax.random.key(seed), n_dimensions=2).points(n_points=64), float).T
    for bits in range(7):
        assert len(set(zip(np.floor(x * 2**bits), np.floor(y * 2 ** (6 - bits)), strict=True))) == 64
    x, y = np.asarray(mc.rng.halton(jax.random.key(seed), n_dimensions=2).points(n_points=72), float).T
    assert len(set(zip(np.floor(x * 8), np.floor(y * 9), strict=True))) == 72


@pytest.mark.parametrize("make", [mc.rng.sobol, mc.rng.halton])
def test_scrambled_points_are_uniform_with_the_variance_of_owens_scrambling(make):
    points = np.asarray(jax.jit(jax.vmap(lambda key: make(key, n_dimensions=3).points(n_points=64)))(keys(4000)), float)
    assert all(scipy.stats.kstest(points[:, 5, axis], "uniform").pvalue > 1e-4 for axis in range(3))
    assert abs(np.corrcoef(points[:, 5, 0], points[:, 5, 1])[0, 1]) < 4 / np.sqrt(4000)
    errors = (points[:, :, 0].mean(1) - 0.5) * np.sqrt(12 * 64**3)
    # A shift alone gives a variance of 64, and a linear scrambling a kurtosis of dozens.
    assert errors.var() == pytest.approx(1, abs=0.15)
    assert scipy.stats.kurtosis(errors) < 3


def test_no_point_is_one_and_the_end_is_refused():
    sequence = mc.rng.sobol(None, n_dimensions=1)
    assert 1 - 1e-7 < sequence.points(n_points=1, start=0xAAAAAAAA).item() < 1  # Its Gray code is all ones.
    assert sequence.points(n_points=1, start=2**32 - 1).item() == 2.0**-32
    with pytest.raises(ValueError, match="n_points reaches point 4,294,967,296"):
        sequence.points(n_points=2, start=2**32 - 1)
    with pytest.raises(ValueError, match="n_dimensions is 21202"):
        mc.rng.sobol(None, n_dimensions=21_202)
    with pytest.warns(UserWarning, match="use 2 or 4"):
        sequence.points(n_points=3)


@pytest.mark.parametrize(("make", "n_points"), [(mc.rng.sobol, 64), (mc.rng.halton, 72)])
def test_points_feed_the_samplers_that_invert_a_cdf(make, n_points):
    sequence = make(KEY, n_dimensions=2)
    expected = scipy.stats.norm.ppf(np.asarray(sequence.points(n_points=n_points), float))
    np.testing.assert_allclose(mc.sample.normal(sequence, (n_points, 2)), expected, atol=1e-3)
    with pytest.raises(ValueError, match="key"):
        mc.sample.gamma(sequence, 2.0, (n_points,))
