import re
import subprocess
import sys

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_beyond, assert_within, ignoring_flags, keys, table_of

KEY = jax.random.key(0)
UNIT = [(0, 1)]


def line(offset, slope=1.0):
    """Every line shares one compiled program."""
    return lambda x: offset + slope * x[0]


def below(edge):
    return lambda x: x[0] < edge


def step(edge, before, after):
    return lambda x: jnp.where(x[0] < edge, before, after)


def power(exponent):
    return lambda x: jnp.exp(exponent * jnp.log(x[0]))


def test_a_large_offset_costs_no_accuracy_in_float32():
    result = mc.integrate(KEY, line(100.0), UNIT, n=2**26)
    assert result.value.dtype == np.float32
    assert result.error == pytest.approx(np.sqrt(1 / 12 / 2**26), rel=0.01)
    assert_within(result, 100.5)
    assert result.n_points == 2**26


def test_an_error_claims_no_more_digits_than_the_dtype_holds():
    result = mc.integrate(KEY, line(1e6, 1e-3), UNIT)
    assert result.error >= np.spacing(np.float32(1e6))
    assert_within(result, 1e6 + 5e-4, 1)


@pytest.mark.parametrize("scale", [1e-30, 1e-25, 1e25, 1e30])
def test_squares_neither_overflow_nor_underflow(scale):
    result = mc.integrate(KEY, line(0.0, scale), UNIT)
    assert_within(result, scale / 2)
    assert float(result.error) / scale == pytest.approx(np.sqrt(1 / 12 / 2**20), rel=0.01)


def test_constants_zeros_vectors_and_pytrees():
    def f(x):
        return {"constant": jnp.array([1, 1e30]), "zero": (0, 0 * x[0]), "matrix": jnp.outer(x, x)}

    result = mc.integrate(KEY, f, [(0, 1), (0, 2)], n=4096)
    np.testing.assert_array_equal(result["constant"].value, np.float32([2, 2e30]))
    assert np.all(result["constant"].error < 2e-7 * result["constant"].value)
    assert [(float(zero), float(zero.error)) for zero in result["zero"]] == [(0, 0), (0, 0)]
    assert_within(result["matrix"], np.array([[2 / 3, 1], [1, 8 / 3]]))
    assert result["matrix"][1, 0].n_points == 4096
    assert table_of(result["matrix"]).n_points.tolist() == [4096] * 4


@hypothesis.given(st.integers(-50, 50), st.integers(-50, 50))
def test_any_finite_bounds_including_reversed_and_empty(low, high):
    result = mc.integrate(KEY, line(2.0), [(low, high)])
    assert abs(result.value - (high - low) * (2 + (high + low) / 2)) <= 4 * result.error
    assert result.error == pytest.approx((high - low) ** 2 / np.sqrt(12 * 2**20), rel=0.01)


@pytest.mark.parametrize(
    ("low", "high", "share"),
    [(-np.inf, np.inf, 1), (np.inf, -np.inf, -1), (1, np.inf, 0.5), (np.inf, 1, -0.5), (-np.inf, 2, 0.92135040)],
)
def test_infinite_bounds(low, high, share):
    result = mc.integrate(KEY, lambda x: x[1] * jnp.exp(-((x[0] - 1) ** 2)), [(low, high), (0, 2)])
    assert_within(result, 2 * share * np.sqrt(np.pi))
    assert result.error < 0.01


def test_no_point_falls_on_a_bound():
    # Only 7 floats lie between these bounds, so rounding alone would put one point in 8 on them.
    low, high = 2.0**20, 2.0**20 + 1
    with pytest.warns(DoubtfulResultWarning, match="low_precision.*jax_enable_x64"):
        result = mc.integrate(KEY, lambda x: 1 / ((x[0] - low) * (high - x[0])), [(low, high)], n=4096)
    assert result.n_non_finite == 0


@pytest.mark.parametrize("edge", [1e-12, 2.0])
def test_an_indicator_that_never_changed_does_not_claim_to_be_exact(edge):
    with pytest.warns(DoubtfulResultWarning, match="few_samples"):
        result = mc.integrate(KEY, below(edge), UNIT)
    assert result.interval()[1] - result.value == pytest.approx(3 / 2**20, rel=0.05)


def test_a_missed_peak_and_a_few_hits_are_flagged_but_many_hits_are_not():
    with ignoring_flags():
        missed = mc.integrate(KEY, step(1e-12, 5.0, 0.0), UNIT, n=4096, method="sobol")
        assert (missed.value, missed.flags, missed.error > 0) == (0, ("few_samples",), True)
        assert mc.integrate(KEY, below(3e-6), UNIT).flags == ("few_samples",)
    assert_within(mc.integrate(KEY, below(1e-4), UNIT), 1e-4, most_error=1.2 * np.sqrt(1e-4 / 2**20))


def test_sobol_on_a_step_that_every_scrambling_counts_alike():
    result = mc.integrate(KEY, step(0.25 + 1e-7, 1.0, 0.0), UNIT, n=4096, method="sobol")
    assert result.value == 0.25
    assert_within(result, 0.25 + 1e-7, 1)


def test_a_heavy_tail_warns_with_the_cure():
    with pytest.warns(DoubtfulResultWarning, match="heavy_tail.*importance sampling"):
        mc.integrate(KEY, power(-0.8), UNIT)
    assert_within(mc.integrate(KEY, power(-0.2), UNIT), 1.25)
    assert_within(mc.integrate(KEY, power(-0.4), UNIT), 1 / 0.6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_are_counted(bad):
    with pytest.warns(DoubtfulResultWarning, match="non_finite: 1,024 of 4,096 values"):
        result = mc.integrate(KEY, step(0.25, bad, 1.0), UNIT, n=4096, method="sobol")
    assert (result.n_non_finite, result.flags, np.isfinite(result.value)) == (1024, ("non_finite",), False)


def test_a_classic_generator_is_used_in_the_order_of_a_c_loop():
    multiplier, increment, modulus = 1103515245, 12345, 2**31
    state, values = 12345, []
    for _ in range(3001):
        x = []
        for low, high in (1, 3), (2, -1):
            state = (multiplier * state + increment) % modulus
            x.append(low + (high - low) * state / modulus)
        values.append(-6 * x[0] * x[1] ** 2)
    result = mc.integrate(mc.rng.lcg("glibc", seed=12345), lambda x: x[0] * x[1] ** 2, [(1, 3), (2, -1)], n=3001)
    assert result.value == pytest.approx(np.mean(values), rel=1e-6)
    assert result.error == pytest.approx(np.std(values, ddof=1) / np.sqrt(3001), rel=1e-5)


def test_a_count_that_is_no_power_of_two_is_rounded_openly():
    with pytest.warns(UserWarning, match="n is 3,000.*using 4,096") as caught:
        assert mc.integrate(KEY, step(0.3, 1.0, 0.0), UNIT, n=3000, method="sobol").n_points == 4096
    assert caught[0].filename == __file__


def test_a_thousand_dimensions():
    result = mc.integrate(KEY, jnp.sum, [(0, 1)] * 1000, n=2048, method="sobol")
    assert_within(result, 500)
    assert result.error < 0.01  # Plain sampling gives 0.2.


def test_float64():
    with jax.enable_x64(True):
        result = mc.integrate(KEY, lambda x: jnp.exp(x[0]), UNIT, method="sobol")
    # Owen's variance for a smooth function is the integral of its squared slope over 12 n^3, for each scrambling.
    assert result.error == pytest.approx(np.sqrt((np.e**2 - 1) / 24 / 2**45 / 32), rel=0.4)
    assert_within(result, np.e - 1)


def test_a_tolerance_stops_the_run_and_a_cap_is_flagged():
    result = mc.integrate(KEY, line(0.0), UNIT, n=10**9, rtol=5e-4)
    assert 2.5e-4 < result.error / result.value <= 5e-4
    assert result.value == mc.integrate(KEY, line(0.0), UNIT, n=int(result.n_points)).value
    with pytest.warns(DoubtfulResultWarning, match="tolerance_not_reached"):
        assert mc.integrate(KEY, line(0.0), UNIT, n=10**6, atol=1e-5).n_points == 10**6


def test_a_tolerance_waits_for_a_rare_event():
    # It goes on until there are 18 hits, which leave a relative error below 1/4.
    result = mc.integrate(KEY, below(2e-6), UNIT, n=10**8, atol=0.1)
    assert_within(result, 2e-6, most_error=result.value / 4)


def test_jit_and_vmap_give_the_eager_result_and_flag_bad_bounds():
    def run(offset, high):
        return mc.integrate(KEY, line(offset), [(0, high)], n=2**22, rtol=1e-3)

    offsets, highs = np.float32([0, 5, 1]), np.float32([1, -2, np.nan])
    batched = jax.jit(jax.vmap(run))(offsets, highs)
    for i in range(2):
        eager = run(offsets[i], highs[i])
        np.testing.assert_allclose(jax.tree.leaves(batched[i]), jax.tree.leaves(eager), rtol=1e-4)
    assert batched[0].n_points > batched[1].n_points
    assert np.isnan(batched[2].value)
    assert "non_finite" in batched[2].flags


@pytest.mark.parametrize("options", [{"n": 2**19, "rtol": 0.1}, {"n": 2**17, "method": "vegas"}], ids=str)
def test_gradients_in_parameters_and_bounds(options):
    def value(parameters, key):
        rate, low, high = parameters
        return mc.integrate(key, lambda x: jnp.exp(-rate * jnp.sum(x)), [(low, high), (low, np.inf)], **options).value

    def exact(rate, low, high):
        return (np.exp(-rate * low) - np.exp(-rate * high)) * np.exp(-rate * low) / rate**2

    parameters = np.array([1.5, 0.25, 1.0])
    truth = np.array([exact(*(parameters + 1e-9j * axis)).imag / 1e-9 for axis in np.eye(3)])
    gradient = jax.jit(jax.grad(value))
    found = np.array([gradient(parameters, key) for key in keys(32)])
    mean = mc.Estimate(found.mean(0), found.std(0, ddof=1) / np.sqrt(32))
    assert_within(mean, truth)
    assert_beyond(mean, 1.01 * truth)


def test_a_gradient_keeps_almost_nothing_for_its_backward_pass():
    gradient = jax.jit(jax.grad(lambda slope: mc.integrate(KEY, line(0.0, slope), UNIT, n=10**10).value))
    assert gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes < 50e6


def test_vegas_resolves_a_step_and_stops_at_a_tolerance():
    def run(edge, **options):
        return mc.integrate(KEY, step(edge, 2.0, 0.0), UNIT, method="vegas", n=2**22, **options)

    for edge in 0.0137, 0.3137, 0.61, 0.977:
        result = run(edge, rtol=1e-3)
        assert_within(result, 2 * edge)
        assert result.n_points < 2**20
        assert result.error < 0.02 * 2 * np.sqrt(edge * (1 - edge) / result.n_points)
    assert run(2.0, rtol=1e-3).value == pytest.approx(2, rel=3e-7)


def test_antithetic_and_control_variates_shrink_the_error_as_theory_says():
    def run(**options):
        result = mc.integrate(KEY, lambda x: jnp.exp(x[0] / 2), [(0, 2)], n=2**16, **options)
        assert_within(result, 2 * (np.e - 1))
        return (float(result.error) / 2) ** 2 * 2**16

    variance, covariance = (np.e**2 - 1) / 2 - (np.e - 1) ** 2, (3 - np.e) / 2
    assert run(antithetic=True) == pytest.approx((variance + np.e - (np.e - 1) ** 2) / 2, rel=0.03)
    assert run(control=(lambda x: x[0], 2)) == pytest.approx(variance - 12 * covariance**2, rel=0.03)


def test_a_checkpoint_is_resumed_and_progress_changes_nothing(tmp_path):
    path = tmp_path / "integral.ckpt"
    plain = mc.integrate(KEY, line(1.0), UNIT)
    for _ in range(2):
        assert mc.integrate(KEY, line(1.0), UNIT, checkpoint=path, progress=True).value == plain.value
    with pytest.raises(mc.engine.CheckpointError):
        mc.integrate(KEY, line(2.0), UNIT, checkpoint=path)


def test_three_devices_give_the_result_of_one():
    program = """if True:
        import jax, jaxmc as mc
        jax.config.update("jax_num_cpu_devices", 3)
        result = mc.integrate(jax.random.key(0), lambda x: 1.0 + x[0], [(0, 1)], n=10**6)
        print(float(result.value), float(result.error))"""
    found = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    result = mc.integrate(KEY, line(1.0), UNIT, n=10**6)
    assert [float(word) for word in found.split()] == pytest.approx([result.value, result.error], rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": (0, 1)}, "bounds has shape (2,); give one (low, high) pair"),
        ({"bounds": [(0, 1), (2,)]}, "bounds is [(0, 1), (2,)]"),
        ({"bounds": []}, "bounds has shape (0,)"),
        ({"bounds": [(0, np.nan)]}, "bounds has nan"),
        ({"bounds": [(0, 10)] * 50}, "bounds has a volume that float32 cannot hold"),
        ({"n": 1}, "n is 1; use a whole number of at least 2"),
        ({"n": 100, "method": "vegas"}, "n is 100; use a whole number of at least 4096"),
        ({"n": 2**40, "method": "sobol"}, "use at most"),
        ({"method": "sobel"}, "did you mean 'sobol'"),
        ({"method": "halton", "bounds": UNIT * 3001}, "has 3,000 dimensions"),
        ({"rtol": -1}, "rtol is -1"),
        ({"rtoll": 1}, "did you mean 'rtol'"),
        ({"f": 3}, "f is 3"),
        ({"f": lambda x: None}, "f returns None"),
        ({"f": lambda x: x * 1j}, "f returns complex numbers"),
        ({"control": jnp.sum}, "pass a pair"),
        ({"control": (jnp.sum, [1, 2])}, "control has the exact result [1, 2]"),
        ({"key": 0}, "key is 0"),
        ({"key": mc.rng.lcg("randu"), "method": "vegas"}, "needs a JAX key"),
        ({"key": mc.rng.sobol(None, n_dimensions=1)}, "method='sobol'"),
    ],
)
def test_bad_input_names_the_argument_and_the_fix(change, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        mc.integrate(**{"key": KEY, "f": line(0.0), "bounds": UNIT, **change})
