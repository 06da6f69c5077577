import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.vmc.arguments import read_sets
from tests.helpers import assert_beyond, assert_within, ignoring_flags, jit_once, keys
from tests.vmc.problems import KEY, ONES, WELL, well


def over_keys(values):
    values = np.asarray(values, float)
    return mc.Estimate(values.mean(0), values.std(0, ddof=1) / len(values) ** 0.5, dof=len(values) - 1)


def test_grad_is_the_gradient_that_run_reports():
    value, gradient = jax.value_and_grad(lambda k: well(mc.vmc.energy, k).value)(1.0)
    run = well(mc.vmc.run)
    assert (value, gradient) == (run.energy.value, run.gradient["k"].value)


def test_grad_reaches_the_potential_and_the_mass_under_jit_and_vmap():
    def energy(key, numbers):
        hamiltonian = mc.vmc.Hamiltonian(lambda x: jnp.where(x > 0, numbers["slope"] * x, jnp.inf), numbers["mass"])
        found = mc.vmc.energy(key, hamiltonian, WELL.log_psi, {"k": numbers["k"]}, ONES[:128])
        return found.value, found.ok

    # E = k^2 / (2 mass) + 3 slope / (2 k). The last two points are not valid.
    numbers = {"k": np.r_[np.full(32, 1.2), -1, 1], "slope": np.full(34, 2.0), "mass": np.r_[np.full(32, 0.4), 1, -1]}
    (values, ok), gradient = jax.device_get(jit_once(jax.vmap(jax.value_and_grad(energy, 1, True)))(keys(34), numbers))
    assert_within(over_keys(values[:32]), 1.8 + 2.5)
    for name, exact in {"k": 3 - 3 / 1.44, "slope": 1.25, "mass": -4.5}.items():
        assert_within(over_keys(gradient[name][:32]), exact)
        assert_beyond(over_keys(gradient[name][:32]), 1.1 * exact, 4)
    assert not ok[32:].any()
    assert np.isnan(values[32:]).all()


def test_grad_follows_a_wall_that_moves():
    def energy(width):
        box = mc.vmc.Hamiltonian(lambda x: jnp.where((x > 0) & (x < width), 0, jnp.inf))
        return mc.vmc.energy(KEY, box, lambda width, x: jnp.log(jnp.sin(jnp.pi * x / width)), width, ONES).value

    # The local energy is constant, so its covariances alone would give 0.
    with ignoring_flags():  # Rounding beside the wall gives the gradient a heavy tail.
        value, gradient = jax.value_and_grad(energy)(2.0)
    assert float(value) == pytest.approx(np.pi**2 / 8, rel=1e-4)
    assert float(gradient) == pytest.approx(-(np.pi**2) / 8, rel=1e-2)


def test_the_gradient_of_a_complex_trial_function_in_a_pytree():
    def log_psi(params, x):
        return -params["width"][0] * x**2 + 1j * jnp.dot(params["phase"], jnp.stack([x, x**2]))

    # E = a / 2 + 1 / (8 a) + q^2 / 2 + c^2 / (2 a)
    a, q, c = 0.4, 0.7, 0.2
    params = {"width": (a,), "phase": np.array([q, c])}
    run = mc.vmc.run(KEY, mc.vmc.Hamiltonian(lambda x: x**2 / 2), log_psi, params, ONES, n_steps=1000)
    assert_within(run.energy, a / 2 + 1 / (8 * a) + q**2 / 2 + c**2 / (2 * a))
    assert_within(run.gradient["width"][0], 1 / 2 - 1 / (8 * a**2) - c**2 / (2 * a**2))
    assert_within(run.gradient["phase"], np.array([q, c / a]))


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.jacfwd(jax.jacfwd(f))])
def test_a_second_derivative_is_refused(twice):
    with pytest.raises(TypeError, match="no second derivative"):
        twice(lambda k: well(mc.vmc.energy, k).value)(1.0)


def test_reweighting_gives_a_smooth_curve_and_flags_collapsed_weights():
    ks = np.array([0.89, 0.91])
    curve = well(mc.vmc.reweight, 0.9, ONES, {"k": ks}, n_steps=2000)
    assert_within(curve, WELL.exact_energy({"k": ks}), most_error=0.003)
    assert np.diff(curve.value) == pytest.approx(np.diff(WELL.exact_energy({"k": ks})), abs=float(curve.error[0]) / 3)
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="weights have collapsed"):
        curve = well(mc.vmc.reweight, 0.9, ONES, {"k": np.array([1.4, 0.4])}, n_steps=2000)
    assert curve.ok.tolist() == [True, False]
    assert_within(curve[0], WELL.exact_energy({"k": 1.4}), most_error=0.02)


def test_each_list_of_numbers_is_one_parameter():
    sets = read_sets("params", lambda params, x: x, [[1, 2, 3], [4, 5, 6]])
    assert [np.asarray(each).tolist() for each in sets] == [[1, 2, 3], [4, 5, 6]]
    assert isinstance(sets, list)


def test_targets_must_look_like_the_parameters():
    with pytest.raises(ValueError, match="targets has shape"):
        well(mc.vmc.reweight, 0.9, ONES, {"k": 1.0})
    with pytest.raises(ValueError, match="targets holds sets like"):
        well(mc.vmc.reweight, 0.9, ONES, {"k": np.ones((2, 3))})
