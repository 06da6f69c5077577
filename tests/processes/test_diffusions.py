import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc
from jaxmc.processes.equations import _double_integrals
from tests.helpers import assert_beyond, assert_covers, assert_within, ignoring_flags, jit_once, keys

KEY = jax.random.key(0)
Doubt = mc.stats.DoubtfulResultWarning


@pytest.fixture
def unmeasured(monkeypatch):
    """For tests of a scheme's own steps, which then compile no twins."""
    monkeypatch.setattr("jaxmc.processes.stepping._with_bias_flags", lambda paths, *_: paths)


@pytest.mark.usefixtures("unmeasured")
@pytest.mark.parametrize(("method", "strong_order"), [("euler", 0.5), ("milstein", 1.0)])
def test_orders_of_convergence(method, strong_order):
    # The state is (S, W), so each path knows its exact solution. Repeated times are skipped, which changes the
    # number of steps without compiling again.
    def errors(n_steps):
        times = np.minimum(np.arange(1, 33) / (n_steps // 2), 1)
        paths = mc.processes.sde(
            KEY,
            lambda t, x: jnp.array([0.5 * x[0], 0.0]),
            lambda t, x: jnp.array([[0.6 * x[0]], [1.0]]),
            [1.0, 0.0],
            times,
            n_paths=2**16,
            n_substeps=2,
            method=method,
            observe=lambda x: x[0] - jnp.exp(0.5 - 0.6**2 / 2 + 0.6 * x[1]),
        )
        return paths.mean[-1], np.sqrt(paths.variance[-1].value)

    coarse_bias, coarse = errors(16)
    fine_bias, fine = errors(64)
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(strong_order, abs=0.06)
    # Either scheme's mean is (1 + drift / n)^n, whose bias is of order 1.
    assert_within(coarse_bias, (1 + 0.5 / 16) ** 16 - np.exp(0.5), most_error=6e-4)
    assert_within(fine_bias, (1 + 0.5 / 64) ** 64 - np.exp(0.5), most_error=3e-4)
    assert_beyond(fine_bias, coarse_bias.value)


@pytest.mark.usefixtures("unmeasured")
def test_milstein_includes_the_levy_area():
    # y is the integral of W1 dW2, whose variance after one unit step is 1/2. Without the area it would be 1/4.
    paths = mc.processes.sde(
        KEY, lambda t, x: 0.0, lambda t, x: jnp.array([1.0, x[0]]), [0.0, 0.0], 1.0,
        n_paths=2**16, n_substeps=1, method="milstein",
    )  # fmt: skip
    assert_within(paths.variance, [1.0, 0.5])
    assert_beyond(paths.variance[1], 0.25)


def test_levy_areas_have_the_exact_conditional_variance():
    normals = np.random.default_rng(0).normal(size=(40_000, 11, 3)).astype(np.float32)
    normals[:, 0] = [2.0, 0.5, -1.0]
    integrals = np.asarray(jax.jit(jax.vmap(lambda one: _double_integrals(one, 3)))(normals))
    squares = (integrals[:, 0, 1] - 2.0 * 0.5 / 2) ** 2
    assert_within(mc.Estimate(squares.mean(), stats.sem(squares)), (1 + 2.0**2 + 0.5**2) / 12)


@pytest.mark.usefixtures("unmeasured")
def test_a_drift_that_depends_on_time_with_an_odd_number_of_steps_in_any_units():
    def run(scale):
        return mc.processes.sde(
            KEY, lambda t, x: scale * t, lambda t, x: scale, 0.0, [0.0, 1.0, 4.0], n_paths=20_000, n_substeps=3
        )

    for scale in (1.0, 1e-12):
        paths = run(scale)
        assert_within(paths.mean[1:], scale * np.array([1 / 3, 1 / 3 + 6]))  # The left Riemann sums of t.
        assert_within(paths.variance[1:], scale**2 * np.array([1, 4]))
        assert paths.variance[1].error == pytest.approx(scale**2 * np.sqrt(2 / 20_000), rel=0.05, abs=0)
    with ignoring_flags():
        for scale in (1e-25, 1e25):
            paths = run(scale)
            np.testing.assert_allclose(np.asarray(paths.mean.error) / scale, run(1.0).mean.error, rtol=1e-5)
            assert paths.mean.ok.all()
            assert "low_precision" in paths.variance.flags
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="non_finite"):
        assert np.isnan(run(3e38).mean[2].value)


def test_geometric_brownian_motion_is_exact_over_long_steps():
    times, drift, volatility = np.array([[0.5], [3.0]]), np.array([0.1, -0.2]), np.array([0.3, 0.2])
    paths = mc.processes.geometric_brownian(
        KEY, [2.0, 2.0], times[:, 0], drift=drift, volatility=volatility, n_paths=200_003, n_kept=70_001
    )
    law = stats.lognorm(volatility * np.sqrt(times), scale=2 * np.exp((drift - volatility**2 / 2) * times))
    assert_within(paths.mean, law.mean())
    assert_within(paths.variance, law.var())
    assert paths.mean[0, 0].ess == 200_003
    quantiles = law.cdf(np.asarray(paths.samples))
    assert quantiles.shape == (70_001, 2, 2)
    assert stats.kstest(quantiles[:, 1].ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(quantiles[:, 1].T)[0, 1]) < 4 / np.sqrt(70_001)


@pytest.mark.release
def test_a_price_keeps_growth_below_the_spacing_of_floats():
    times = np.arange(1, 1001)
    paths = mc.processes.geometric_brownian(KEY, 1.0, times, drift=2e-8, volatility=1e-6, n_paths=4000)
    assert_within(paths.mean[-1], np.exp(2e-5), most_error=1e-6)
    assert_within(paths.variance[-1], 1e-9)


def test_black_scholes_against_quadrature():
    law = stats.lognorm(0.3 * np.sqrt(2), scale=90 * np.exp((0.05 - 0.3**2 / 2) * 2))
    price = np.exp(-0.1) * integrate.quad(lambda s: (s - 100) * law.pdf(s), 100, np.inf)[0]
    assert mc.processes.black_scholes(90, 100, 2, rate=0.05, volatility=0.3) == pytest.approx(price, rel=1e-5)


@pytest.mark.parametrize("exact_steps", [True, False], ids=["exact", "sde"])
def test_the_price_delta_and_vega_of_a_call(exact_steps):
    def price(spot, volatility):
        shared = {"n_paths": 2**18, "observe": lambda s: np.exp(-0.05).item() * jnp.maximum(s - 100, 0)}
        if exact_steps:
            paths = mc.processes.geometric_brownian(KEY, spot, 1.0, drift=0.05, volatility=volatility, **shared)
        else:
            coefficients = (lambda t, s: 0.05 * s), (lambda t, s: volatility * s)
            paths = mc.processes.sde(KEY, *coefficients, spot, 1.0, n_substeps=50, **shared)
        return paths.mean.value, paths.mean

    jit = jit_once if exact_steps else jax.jit
    (delta, vega), estimate = jit(jax.grad(price, (0, 1), has_aux=True))(100.0, 0.2)
    assert_within(estimate, 10.450584)
    assert estimate.ok
    # One path's delta has a standard deviation of 0.58, and its vega one of 76.
    assert_within(mc.Estimate(delta, 0.58 / 2**9), stats.norm.cdf(0.35))
    assert_within(mc.Estimate(vega, 76 / 2**9), 100 * stats.norm.pdf(0.35))


def relax(rate=0.0, centre=0.0, push=0.0, noise=1.0, start=0.0, times=(0.5, 1.0), **options):
    """One equation for many tests, which then share their programs."""

    def drift(t, x):
        return push + 0.0 * t - rate * (x - centre)

    return mc.processes.sde(KEY, drift, lambda t, x: noise, start, times, n_paths=4000, **options)


def test_increments_below_the_spacing_of_floats_add_up():
    # A step adds 1e-5 with a deviation of 1e-3, where floats are 4e-3 apart.
    paths = relax(push=0.01, noise=0.03, start=40_000.0)
    assert_within(paths.mean, [40_000.005, 40_000.01], n_errors=1, most_error=3e-3)
    assert_within(paths.variance, [0.03**2 / 2, 0.03**2])


def test_what_floats_cannot_resolve_is_flagged():
    with pytest.warns(Doubt, match="low_precision.*subtract large offsets"):
        within_one_float = relax(rate=1.0, centre=1e6, noise=0.01, start=1e6)
    assert "low_precision" in within_one_float.mean.flags
    with pytest.warns(Doubt, match="variance: low_precision"):
        lost_beside_the_drift = relax(push=1e6, noise=1e-9)
    assert_within(lost_beside_the_drift.mean, [5e5, 1e6], most_error=1)
    with pytest.warns(Doubt, match="low_precision"), pytest.warns(UserWarning, match="gap float32 cannot hold"):
        late = relax(times=[1e6, 1e6 + 0.1])
    assert [each.flags for each in (late.mean[0], late.mean[1])] == [(), ("low_precision",)]


def test_default_steps_follow_a_stiff_rate():
    # With 1,000 steps from each time to the next, the variance would be a ninth too large.
    assert_within(relax(rate=400.0).variance, 1 / 800)


@pytest.mark.release
def test_a_checkpoint_keeps_the_steps_that_it_was_made_with(tmp_path):
    # Release 1 never refined its default steps, and its checkpoints name no refinement.
    path = tmp_path / "paths.ckpt"
    with pytest.MonkeyPatch.context() as patch, ignoring_flags():
        patch.setattr("jaxmc.processes.stepping._choose_refinement", lambda *_: 1)
        relax(rate=400.0, checkpoint=path)
    with pytest.warns(Doubt, match="variance: step_bias"):
        resumed = relax(rate=400.0, checkpoint=path)
    assert_within(resumed.variance, 1 / 800 / 0.9)
    assert resumed.mean.ok.all()


def oscillate(stiffness, start, times, **bath):
    return mc.processes.langevin(KEY, lambda x: stiffness * jnp.sum(x**2) / 2, start, times, n_paths=4000, **bath)


def test_langevin_equipartition_and_damping_at_masses_other_than_one():
    mass = np.array([4.0, 0.25])
    paths = oscillate(3.0, [1.0, 1.0], [2.0, 80.0], mass=mass, friction=0.8, temperature=0.7)
    assert_within(paths.variance["velocity"][1], 0.7 / mass)
    assert_within(paths.variance["position"][1], 0.7 / 3)
    assert_beyond(paths.variance["velocity"][1], 0.7 * mass)  # What noise that is not divided by the mass gives.
    decay = 0.8 / (2 * mass)
    frequency = np.sqrt(3 / mass - decay**2)
    damped = np.exp(-2 * decay) * (np.cos(2 * frequency) + decay / frequency * np.sin(2 * frequency))
    error_in_equilibrium = np.sqrt(0.7 / 3 / 4000)
    assert_within(paths.mean["position"][0], damped, most_error=1.03 * error_in_equilibrium)


def test_a_free_particle_diffuses_by_einsteins_law_under_strong_friction_and_far_from_zero():
    # Steps of 0.02 would make it a third too fast. Near 1e5, they move it by about the spacing of floats.
    paths = oscillate(0.0, [0.0, 1e5], [1.0, 21.0], friction=100.0)
    assert_within(paths.variance["position"][1], 2 / 100 * (21 - 1.5 / 100))


def test_steps_that_cannot_follow_the_friction_are_flagged_though_their_halves_agree(monkeypatch):
    # Both reach equilibrium, while the true particle has hardly moved.
    monkeypatch.setattr("jaxmc.processes.stepping._MOST_REFINEMENT", 1)
    with pytest.warns(Doubt, match="overdamped equation"):
        paths = oscillate(1.0, [1.0, 1.0], [100.0, 200.0], friction=1e5)
    assert_beyond(paths.mean["position"][1], 1.0)
    assert not paths.mean["position"].ok.any()


def one(*arguments):
    return 1.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.processes.sde(KEY, one, one, 0.0, 1.0, method="milstien"), "did you mean 'milstein'"),
        (lambda: mc.processes.sde(KEY, lambda t, x: jnp.ones(3), one, 0.0, 1.0), r"drift returns shape \(3,\)"),
        (lambda: mc.processes.sde(KEY, one, lambda t, x: jnp.ones(3), [0, 0], 1.0), r"noise returns shape \(3,\)"),
        (lambda: mc.processes.sde(KEY, one, one, np.nan, 1.0), "initial is nan"),
        (lambda: mc.processes.sde(KEY, one, one, 0.0, 1.0, n_substeps=0), "n_substeps is 0"),
        (lambda: mc.processes.sde(KEY, one, one, 0.0, 1.0, observe=lambda x: {}), "observe returns {}"),
        (lambda: mc.processes.geometric_brownian(KEY, 1, 1, drift=0, volatility=-1), "volatility is -1"),
        (lambda: mc.processes.geometric_brownian(KEY, 1, 1, drift=[0, 1], volatility=1), "drift has shape"),
        (lambda: mc.processes.black_scholes(1, 1, 0, rate=0, volatility=1), "maturity is 0"),
        (lambda: mc.processes.langevin(KEY, one, 0.0, 1.0, mass=0), "mass is 0"),
        (lambda: mc.processes.langevin(KEY, one, 0.0, 1.0, temperature=-1), "temperature is -1"),
        (lambda: mc.processes.langevin(KEY, lambda x: x, [0, 1], 1.0), "potential returns shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.release
def test_under_jit_a_bias_is_flagged_on_each_estimate_and_healthy_runs_are_not():
    def run(key, rate):
        return mc.processes.sde(
            key, lambda t, x: -rate * x, lambda t, x: 1.0, 0.0, 1.0, n_substeps=50, observe=lambda x: (x, x**2)
        )

    many = jax.jit(jax.vmap(run, (0, None)))
    healthy = many(keys(400), 0.3)
    assert_covers(healthy.mean[1], -np.expm1(-0.6) / 0.6)
    assert_covers(healthy.variance[0], -np.expm1(-0.6) / 0.6)
    # The variance is a third too large, and the mean is 0 at any step.
    stiff = many(keys(400), 25.0)
    assert np.mean(stiff.mean[0].ok) > 0.98
    assert np.mean(stiff.mean[1].ok) < 0.02
    assert np.mean(stiff.variance[0].ok) < 0.02


@pytest.mark.release
def test_milsteins_small_increments_add_up_and_an_observable_of_a_rounded_state_is_flagged():
    def run(noise):
        return mc.processes.sde(
            KEY, lambda t, x: 0.1, lambda t, x: noise, 4e4, 1.0, method="milstein", observe=lambda x: x - 4e4
        )

    assert_within(run(0.03).mean, 0.1)
    with pytest.warns(Doubt, match="mean: low_precision"):
        run(1e-3)


def test_steps_whose_halves_are_unstable_too_are_flagged():
    with ignoring_flags():
        paths = relax(rate=522.0, noise=3e-8, start=2e-9, times=(0.1, 1.0), n_substeps=20)
    assert paths.mean[1].flags == ("step_bias",)
