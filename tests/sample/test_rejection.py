import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import sample
from tests.helpers import assert_beyond, assert_column, assert_covers, assert_within, jit_once, keys, table_of
from tests.sample.checks import KEY, N, assert_follows, finite_law


def gaussian(x):
    return jnp.exp(-(x**2) / 2)


def ramp(height, bounds=(0, 1), **options):
    return sample.rejection_in_box(KEY, lambda x: x, bounds, height, N, **options)


def test_anharmonic_oscillator_under_a_gaussian():
    result = sample.rejection(KEY, lambda x: gaussian(x) * jnp.exp(-(x**4) / 4), sample.normal, gaussian, N)
    squares = np.asarray(result.samples, float) ** 2
    assert abs(squares.mean() - 0.467920) < 4 * squares.std() / N**0.5
    assert_within(result.efficiency, 0.772052)
    assert_beyond(result.efficiency, 0.76)
    assert_column(table_of(result), "efficiency", result.efficiency)
    assert float(result.n_trials) * float(result.efficiency) == pytest.approx(N)


def test_box():
    result = ramp(2.0)
    assert_follows(result.samples, stats.powerlaw(2), stats.powerlaw(2.08))
    assert_within(result.efficiency, 0.25)
    assert float(result.max_ratio) == pytest.approx(0.5, abs=1e-4)


def test_weights():
    result = sample.rejection_from_weights(KEY, [1, 0, 4, 2], N)
    assert_follows(result.samples, finite_law([1, 0, 4, 2]), finite_law([1, 0, 4, 2.2]))
    assert 1 not in np.asarray(result.samples)
    assert_within(result.efficiency, 7 / 16)


@pytest.mark.parametrize(
    ("height", "bounds", "message"),
    [
        (0.9, (0, 1), "height is below the density, by a factor of 1.11"),
        (1.0, (-1, 1), "negative, infinite or NaN"),
        (1e9, (0, 1), "min_efficiency is 0.0001, but only 0 of"),
        (1.0, (1, 0), "bounds is"),
        (-1.0, (0, 1), "height is -1"),
    ],
)
def test_errors(height, bounds, message):
    with pytest.raises(ValueError, match=message):
        ramp(height, bounds)


def test_under_vmap_errors_cover_and_failures_are_flagged():
    def disc(key, height):
        return sample.rejection_in_box(key, lambda x: x @ x < 1, [(-1, 1), (-1, 1)], height, 200, min_efficiency=0.01)

    result = jax.jit(jax.vmap(disc))(keys(402), np.float32([0.5, 1e9, *[1] * 400]))
    samples = np.asarray(result.samples)
    assert result.ok.tolist() == [False, False, *[True] * 400]
    assert np.isnan(samples[:2]).all()
    assert [result.efficiency[i].flags for i in (0, 1)] == [("non_finite",), ("limit_reached",)]
    assert_follows((samples[2:] ** 2).sum(-1), stats.uniform())
    assert_covers(result.efficiency[2:], np.pi / 4)


def test_a_biased_derivative_is_refused():
    with pytest.raises(TypeError, match="no reparameterisation"):
        jax.grad(lambda a: sample.rejection_in_box(KEY, lambda x: x**a, (0, 1), 1.0).samples)(1.0)
    with pytest.raises(TypeError, match="no derivative in its weights"):
        jax.grad(lambda w: sample.superposition(KEY, [w, 1], [sample.normal, sample.uniform]))(1.0)


def test_superposition():
    x = sample.superposition(KEY, [1, 2], [sample.uniform, lambda key: sample.power_law(key, 1.0)], N)
    x = np.asarray(x, float)
    assert_follows((x + 2 * x**2) / 3, stats.uniform(), stats.powerlaw(1.04))


def test_superposition_of_foreign_pytrees_is_differentiable_in_its_parts():
    def total(shift):
        parts = [
            lambda key: {"x": jax.random.normal(key) + shift, "part": 0},
            lambda key: {"x": np.nan, "part": 1},
            lambda key: {"x": 0, "part": 2},
        ]
        points = sample.superposition(KEY, [1, 0, 3], parts, (20, 50))
        return points["x"].sum(), points["part"]

    (value, part), slope = jax.device_get(jit_once(jax.value_and_grad(total, has_aux=True))(5.0))
    assert np.isfinite(value)
    assert slope == np.sum(np.asarray(part) == 0)
    assert abs(slope - 250) < 4 * (1000 * 3 / 16) ** 0.5


def test_superposition_refusals():
    with pytest.raises(ValueError, match="one for each weight"):
        sample.superposition(KEY, [1, 2], [sample.normal])
    with pytest.raises(ValueError, match="make them all the same"):
        sample.superposition(KEY, [1, 2], [sample.normal, lambda key: sample.normal(key, 2)])
