"""Extreme bits and bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc import sample
from tests.sample.checks import KEY, N, given

EXTREMES = given([0, 2**64 - 1, 2**63, 2**63 - 1])
BAD = np.nan, np.inf, -1.0

# A sampler of one parameter, good values of it, and the support.
CASES = {
    "uniform": (lambda k, a: sample.uniform(k, 4, high=a), [1, 1e38], lambda x, a: (x > 0) & (x < a)),
    "exponential": (lambda k, a: sample.exponential(k, 4, rate=a), [1], lambda x, a: x > 0),
    "cauchy": (lambda k, a: sample.cauchy(k, 4, scale=a), [1], lambda x, a: x[0] < -1e9 < 1e9 < x[1]),
    "power_law": (lambda k, a: sample.power_law(k, a, 4), [-0.99, 50], lambda x, a: (x > 0) & (x <= 1)),
    "pareto": (lambda k, a: sample.power_law(k, -1.01, 4, low=a, high=np.inf), [3], lambda x, a: x >= a),
    "gamma": (lambda k, a: sample.gamma(k, a, 4), [1e-3, 1, 1e6], lambda x, a: x > 0),
    "inverse": (lambda k, a: sample.normal(k, 4, scale=a), [1], lambda x, a: x[0] < -6 < 6 < x[1]),
    "box-muller": (lambda k, a: sample.normal(k, 8, scale=a, method="box-muller"), [1], lambda x, a: abs(x) < 7),
    "polar": (lambda k, a: sample.normal(k, 8, scale=a, method="polar"), [1], lambda x, a: abs(x) < 9),
    "vector": (
        lambda k, a: sample.multivariate_normal(k, [0, 0], [[a, 0], [0, a]], 4),
        [1],
        lambda x, a: abs(x) < 7,
    ),
    "on_sphere": (lambda k, a: sample.on_sphere(k, 1, 4, radius=a), [1], lambda x, a: abs(abs(x) - 1) < 1e-6),
    "in_sphere": (lambda k, a: sample.in_sphere(k, 3, 4, radius=a), [1], lambda x, a: (x * x).sum(1) < 1),
    "bernoulli": (lambda k, a: sample.bernoulli(k, a, 4), [0, 1], lambda x, a: x == a),
    "geometric": (lambda k, a: sample.geometric(k, a, 4), [2.3e-8, 0.5, 1], lambda x, a: x >= 1),
    "binomial": (lambda k, a: sample.binomial(k, a, 0.4, 4), [1, 20, 30, 1e9], lambda x, a: (x >= 0) & (x <= a)),
    "poisson": (lambda k, a: sample.poisson(k, a, 4, dtype=float), [0, 9, 10, 1e8], lambda x, a: x >= 0),
    "tower": (lambda k, a: sample.categorical(k, [0, 1, a, 0], 4, dtype=float), [1], lambda x, a: abs(x - 1.5) < 1),
    "alias": (lambda k, a: sample.categorical(k, sample.alias_table([0, a, 0]), 4), [1], lambda x, a: x == 1),
}


@pytest.mark.parametrize("name", CASES)
def test_extreme_bits_stay_in_the_support_and_bad_parameters_are_marked(name):
    draw, values, in_support = CASES[name]
    compiled = jax.jit(draw)
    for value in values:
        x = np.asarray(compiled(EXTREMES, np.float32(value)))
        assert np.isfinite(x).all()
        assert np.all(in_support(x, value)), (value, x)
    for value in BAD:
        x = np.asarray(compiled(EXTREMES, np.float32(value)))
        assert np.all(x == -1 if x.dtype.kind == "i" else np.isnan(x)), (value, x)
        if name not in ("power_law", "uniform", "vector") or value != -1:
            with pytest.raises(ValueError, match=r"^\w+ (is|has) .*; use "):
                draw(KEY, np.float32(value))


def test_an_inverse_cdf_never_gets_0_or_1():
    assert np.isfinite(sample.inverse_transform(EXTREMES, jax.scipy.special.logit, 4)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample.uniform(KEY, low=2), "high is 1.0; use a number of at least low"),
        (lambda: sample.power_law(KEY, -1), "exponent is -1; use more than -1 if low is 0"),
        (lambda: sample.power_law(KEY, 1, low=1, high=np.inf), "exponent is 1;"),
        (lambda: sample.normal(KEY, method="polr"), "did you mean 'polar'"),
        (lambda: sample.normal(KEY, -1), "shape is -1"),
        (lambda: sample.normal(KEY, (2**16, 2**16)), "fewer than 2\\*\\*32"),
        (lambda: sample.normal(KEY, 3, loc=[1, 2]), r"loc has shape \(2,\)"),
        (lambda: sample.normal(KEY, dtype=np.float64), "jax_enable_x64"),
        (lambda: sample.normal(KEY, loc=1e300), "loc is inf"),
        (lambda: sample.poisson(KEY, 1, dtype=np.int8), "dtype is int8"),
        (lambda: sample.poisson(KEY, 1e10), "rate is .*jax_enable_x64"),
        (lambda: sample.geometric(KEY, 0), "p is 0"),
        (lambda: sample.binomial(KEY, 2.5, 0.5), "n_trials is 2.5"),
        (lambda: sample.binomial(KEY, 2**32 + 5, 0.5), "n_trials is 4294967301"),
        (lambda: sample.bernoulli(KEY, 1.5), "p is 1.5"),
        (lambda: sample.on_sphere(KEY, 0), "n_dimensions is 0"),
        (lambda: sample.multivariate_normal(KEY, [0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: sample.multivariate_normal(KEY, [0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: sample.multivariate_normal(KEY, [0, 0], np.eye(3)), "2 by 2"),
        (lambda: sample.categorical(KEY, [0, 0]), "weights are all 0"),
        (lambda: sample.categorical(KEY, []), "weights has shape"),
        (lambda: sample.gamma(mc.rng.sobol(None, n_dimensions=8), 2.0), "cannot be rejected"),
        (lambda: sample.normal(mc.rng.lcg(multiplier=5, increment=1, modulus=16), 17), "period"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: sample.normal(KEY, loc="one"), TypeError, "loc is 'one'"),
        (lambda: sample.binomial(KEY, 2j, 0.5), TypeError, "n_trials is complex"),
        (lambda: sample.inverse_transform(KEY, 0.5), TypeError, "inverse_cdf is 0.5; pass a function"),
        (lambda: sample.rejection(KEY, jnp.exp, sample.normal, 1.0), TypeError, "envelope is 1.0; pass a function"),
        (lambda: sample.rejection_in_box(KEY, jnp.exp, (0, 1), [1, 2]), ValueError, "height has shape"),
        (lambda: sample.quantile_from_cdf(lambda x: None), ValueError, "cdf returned None"),
        (lambda: sample.quantile_from_cdf(lambda x: [x, x]), ValueError, "cdf returned shape"),
        (lambda: sample.quantile_from_density(lambda x: 1j * x), ValueError, "density returned a complex"),
    ],
)
def test_the_wrong_kind_of_argument_raises_its_own_type_of_error(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_a_probability_that_rounds_to_one_is_one():
    assert np.asarray(sample.bernoulli(KEY, 1 + 2e-16, N)).all()


def test_a_seed_is_no_key_and_a_key_is_spent():
    with pytest.raises(TypeError, match="key is 0"):
        sample.normal(0)
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: sample.normal(key) - sample.normal(key))(jax.random.key(1))
