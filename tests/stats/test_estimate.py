import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc.stats.estimate import concise, make_estimate, warn_if_flagged


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.476451, 0.00012, "2.47645(12)"),
        (-1.0, 0.0996, "-1.00(10)"),
        (12.34, 2.2, "12.3(2.2)"),
        (1234.4, 56, "1234(56)"),
        (1.2345e9, 3e5, "1.23450(30)e+09"),
        (-1e-9, 0.01, "0.000(10)"),
        (math.nan, math.nan, "nan(nan)"),
        (0.0, 0.0, "0(0)"),
    ],
)
def test_prints_two_digits_of_the_error(value, error, text):
    assert str(mc.Estimate(value, error)) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-7, 1e3))
def test_printed_value_is_within_a_twentieth_of_the_error(value, relative):
    error = max(abs(value), 1e-20) * relative
    digits, _, rest = concise(value, error).partition("(")
    assert abs(float(digits + rest.partition(")")[2]) - value) <= 0.0505 * error


@pytest.mark.parametrize("level", [0.68, 0.95, 0.99])
def test_interval_is_students(level):
    dof = np.array([1, 2, 3, 5, 15, 1000], np.float32)
    _, high = mc.Estimate(np.zeros(6, np.float32), np.ones(6, np.float32), dof=dof).interval(level)
    np.testing.assert_allclose(high, scipy.stats.t.ppf((1 + level) / 2, dof), rtol=0.01)


def test_bad_level_is_refused():
    with pytest.raises(ValueError, match="level is 95"):
        mc.Estimate(0.0, 1.0).interval(95)


def test_flags_survive_jit_and_warn_only_outside_it():
    def make(x):
        estimate = make_estimate(x, jnp.ones(2), 100, 99)
        warn_if_flagged(estimate, "thing")
        return estimate

    values = jnp.array([1.0, jnp.nan])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = jax.jit(make)(values)
    assert estimate.ok.tolist() == [True, False]
    assert (estimate[0].flags, estimate[1].flags) == ((), ("non_finite",))
    assert "non_finite" in str(estimate)
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="thing: non_finite: .*check") as caught:
        make(values)
    assert caught[0].filename == __file__


def test_exact_numbers_scale_and_shift_an_estimate_but_two_estimates_do_not_mix():
    estimate = mc.Estimate(3.0, 0.5, flag_bits=mc.stats.Flag.HEAVY_TAIL.value)
    assert str(1 - estimate / -2) == "2.50(25) [heavy_tail]"
    assert [str(each) for each in np.array([1.0, 2.0]) * mc.Estimate(3.0, 0.25) - 1] == ["2.00(25)", "5.00(50)"]
    with pytest.raises(TypeError):
        estimate + estimate


def test_error_claims_no_more_digits_than_the_dtype():
    assert make_estimate(np.float32(1000), np.float32(1e-12), 1, 1).error > 5e-5
