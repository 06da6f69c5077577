"""Functions of estimates, and estimates among NumPy's arrays."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning, Estimate, Flag, propagate
from tests.helpers import assert_covers

TWO = Estimate(2.0, 0.01, ess=50.0, dof=9.0, flag_bits=Flag.STUCK.value)


@pytest.mark.parametrize(
    ("function", "value", "slope"),
    [
        (np.log, math.log(2), 1 / 2),
        (lambda x: (-x) ** 3, -8, 12),
        (lambda x: np.float64(3) ** x, 9, 9 * math.log(3)),
        (lambda x: np.array([6.0, -2.0]) / x, [3, -1], [1.5, 0.5]),
        (lambda x: abs(1 - x), 1, 1),
    ],
)
def test_a_smooth_function_scales_the_error_by_its_slope_and_keeps_all_else(function, value, slope):
    found = function(TWO)
    np.testing.assert_allclose(found.value, value, rtol=1e-14)
    np.testing.assert_allclose(found.error, 0.01 * np.array(slope), rtol=1e-14)
    assert found.flags == ("stuck",)
    np.testing.assert_allclose([np.max(found.ess), np.max(found.dof)], [50, 9])


def test_a_ratio_of_independent_means_covers_and_has_welchs_degrees_of_freedom():
    random = np.random.default_rng(0)
    tops = random.normal(6, 0.1, (1000, 4))
    bottoms = random.normal(3, 0.05, (1000, 30))
    top, bottom = (mc.labs.average(samples.T) for samples in (tops, bottoms))
    ratio = propagate(lambda a, b: a / b, top, bottom)
    assert_covers(ratio, 2)
    with pytest.raises(AssertionError, match="coverage"):  # Four samples need Student's interval.
        assert_covers(Estimate(ratio.value, ratio.error), 2)
    welch = scipy.stats.ttest_ind(tops, bottoms, axis=1, equal_var=False)
    difference = propagate(lambda a, b: a - b, top, bottom)
    np.testing.assert_allclose(difference.dof, welch.df)
    np.testing.assert_allclose(difference.value / difference.error, welch.statistic)


def test_it_works_in_tiny_units_under_jit_grad_and_the_strictest_settings():
    def root(value):
        found = np.sqrt(Estimate(value, value / 100))
        return found.value, found

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope, found = jax.jit(jax.grad(root, has_aux=True))(np.float32(4e-30))
    assert (float(slope), float(found.error)) == pytest.approx((2.5e14, 1e-17), rel=1e-5, abs=0)


def test_a_function_that_bends_within_the_error_is_flagged_and_its_error_is_not_zero():
    with pytest.warns(DoubtfulResultWarning, match="few_samples: the function is far from straight"):
        squares = Estimate(np.array([0.0, 0.3, 1.0]), 0.1) ** 2
    assert squares.ok.tolist() == [False, False, True]
    assert squares.error[0] == pytest.approx(0.02)
    with pytest.warns(DoubtfulResultWarning, match="far from straight"):
        propagate(jnp.multiply, Estimate(0.0, 0.1), Estimate(0.0, 0.2))
    with pytest.warns(DoubtfulResultWarning, match="non_finite: .*domain"):
        np.log(-TWO)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TWO + TWO, r"a \+ b of two estimates.*correlated.*derive.*propagate\(lambda a, b: a \+ b"),
        (lambda: TWO - TWO, "a - b of two"),
        (lambda: np.divide(TWO, TWO), "a / b of two"),
        (lambda: TWO**TWO, r"a \*\* b of two"),
        (lambda: np.array([TWO, TWO]) * TWO, r"a \* b of two"),
        (lambda: np.mean([TWO, TWO]), "two estimates"),
        (lambda: np.floor(TWO), r"numpy.floor.*\.value"),
        (lambda: np.maximum.reduce(TWO * np.ones(2)), "array of estimates"),
        (lambda: np.any(TWO * np.ones(2)), "array of estimates"),
        (lambda: len(TWO), "single estimate has no len"),
        (lambda: propagate(jnp.add, TWO, TWO), "one estimate twice"),
        (lambda: propagate(jnp.sum, [TWO]), "no Estimate; pass each as an argument"),
        (lambda: propagate(lambda x: x * jnp.ones(2), TWO), "one real number"),
        (lambda: np.sqrt(Estimate(1j, 0.1)), "complex estimate"),
    ],
)
def test_what_has_no_error_bar_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_estimate_has_the_shape_of_its_value_and_is_always_true():
    grid = Estimate(np.arange(6.0).reshape(2, 3), 0.1)
    assert (grid.shape, np.shape(grid), grid.ndim, len(grid), TWO.shape) == ((2, 3), (2, 3), 2, 2, ())
    assert all([grid, grid[:0], TWO, Estimate(0.0, 0.0)])
    np.testing.assert_array_equal(np.array(grid, float), grid.value)
    assert np.float64(2) != TWO
    assert pd.DataFrame({"single": TWO, "each": grid[0]}).map(float).to_numpy().tolist() == [[2, 0], [2, 1], [2, 2]]


def test_a_function_that_would_reduce_an_array_is_refused_and_the_elements_can_be_pooled():
    rows = mc.Estimate(np.array([1.0, 2.0]), np.array([0.03, 0.04]))
    with pytest.raises(ValueError, match="pass them apart"):
        mc.stats.propagate(jnp.mean, rows)
    pooled = mc.stats.propagate(lambda *each: sum(each) / len(each), *rows)
    assert (pooled.value, pooled.error) == pytest.approx((1.5, 0.025))
