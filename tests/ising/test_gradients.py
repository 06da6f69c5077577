"""Derivatives of averages, against differences of sums over all states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.ising import Graph, Lattice, simulate
from tests.helpers import assert_beyond, assert_column, assert_covers, assert_within, ignoring_flags, table_of
from tests.ising import enumerated
from tests.ising.boltzmann import FRUSTRATED

KEY = jax.random.key(0)
NUMBERS = {"temperature": 1.7, "coupling": 0.9, "field": 0.1}
NUMBERS |= {"couplings": FRUSTRATED.couplings, "fields": FRUSTRATED.fields}


def on_graph(key=KEY, *, couplings, fields, **others):
    graph = Graph(FRUSTRATED.bonds, couplings, fields, n_sites=6)
    return simulate(key, graph, **{"n_warmup": 64, "observe": lambda spins: {"spins": spins}} | others)


def mixture(mean, variance=None):
    """It is far from linear, and uses means, responses and a cumulant."""
    return mean["specific_heat"] * mean["spins"][0] + mean["energy"] ** 2 + mean["binder"] + mean["susceptibility"]


def exact_gradient(quantity, numbers=NUMBERS):
    return enumerated.differences(lambda **numbers: quantity(enumerated.ising(FRUSTRATED, **numbers)), numbers)


def test_the_gradient_by_every_number_is_that_of_enumeration():
    run = on_graph(**NUMBERS, gradient_of=mixture)
    assert list(run.gradient) == list(NUMBERS)
    assert_column(table_of(run), "gradient_fields_2", run.gradient["fields"][2])
    for name, exact in exact_gradient(mixture).items():
        assert_within(run.gradient[name], exact, most_error=0.006)
        assert run.gradient[name].flags == ()
    assert_beyond(run.gradient["temperature"], 1.1 * exact_gradient(mixture)["temperature"])


def small(temperature=1.7, **options):
    return on_graph(**NUMBERS | {"temperature": temperature} | options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jax.grad(lambda t: small(t).estimates["energy"].value), "no second derivative"),
        (lambda t: small(t, thin=1).samples["energy"].mean(), "run.samples has no derivative"),
        (lambda c: small(observe=lambda s: s.mean() > c).estimates["observed"].value, "observe may jump"),
        (lambda c: small(start=c * jnp.ones(6), clamped=np.ones(6, bool)).estimates["energy"].value, "start holds"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(function, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(function), 1.0)


def test_a_gradient_with_errors_needs_one_number_and_enough_chains():
    with pytest.raises(ValueError, match="n_chains is 8"):
        small(n_chains=8, gradient_of="energy")
    with pytest.raises(ValueError, match="did you mean 'energy'"):
        on_graph(**NUMBERS, gradient_of="enrgy")
    with pytest.raises(ValueError, match=r"gradient_of gives \(6,\)"):
        on_graph(**NUMBERS, gradient_of="spins")


@pytest.mark.release
@ignoring_flags()
def test_the_errors_cover_even_where_the_weights_are_the_noisier_part():
    def miss(mean, variance):
        return (mean["energy"] + 0.2) ** 2 + variance["energy"]

    gradients = small(np.full(400, 1.7), n_chains=64, n_sweeps=200, observe=None, gradient_of=miss).gradient
    exact = exact_gradient(lambda mean: miss(mean, {"energy": mean["energy_variance"]}))
    for name in ("temperature", "coupling", "couplings"):
        assert_covers(gradients[name], exact[name])


@pytest.mark.release
def test_a_forward_derivative_is_right_with_tempering_second_neighbours_no_coupling_and_an_observables_number():
    ladder = np.array([2.0, 3.0])
    bonds = Lattice(9, second_coupling=1.0).bonds
    names = "energy", "specific_heat", "binder", "observed"

    def sampled(x):
        options = {"tempering": True, "n_warmup": 64, "observe": lambda spins: jnp.cos(x[3] * spins.mean())}
        estimates = simulate(KEY, Lattice(9, second_coupling=x[2]), x[0] * ladder, x[1], 0.3, **options).estimates
        return [estimates[name].value for name in names]

    def exact(x):
        spins = enumerated.all_spins(9)
        energies = -spins[:, bonds].prod(2) @ np.repeat(x[1:3], 9) - 0.3 * spins.sum(1)
        observed = np.cos(x[3] * spins.mean(1))
        rungs = [enumerated.thermodynamics(energies, spins.sum(1), t, 9, observed=observed) for t in x[0] * ladder]
        return [[rung[name] for rung in rungs] for name in names]

    x = np.float32([1.0, 0.0, 0.0, 1.5])
    # The errors are below 0.003 along each of the four directions.
    for direction, slopes in zip(
        np.eye(4, dtype=np.float32), enumerated.differences(exact, {"x": x})["x"].T, strict=True
    ):
        np.testing.assert_allclose(jax.jvp(sampled, (x,), (direction,))[1], slopes.T, atol=0.012)


@pytest.mark.release
def test_a_glass_has_the_mean_of_its_samples_gradients():
    def sampled(numbers):
        run = on_graph(**numbers, disorder="gaussian", observe=None, n_chains=64, n_sweeps=4000)
        return run.estimates["energy"].value, run

    gradient, run = jax.grad(sampled, has_aux=True)(NUMBERS)

    def of_sample(factors):
        def energy(couplings, **others):
            return enumerated.ising(FRUSTRATED, couplings=couplings * factors, **others)["energy"]

        return enumerated.differences(energy, NUMBERS)

    samples = [of_sample(factors) for factors in np.asarray(run.disorder, float)]
    for name in NUMBERS:
        # Beside the same samples, only the thermal noise is left, which is below 0.001.
        np.testing.assert_allclose(gradient[name], np.mean([each[name] for each in samples], 0), atol=0.004)


@pytest.mark.release
def test_a_slope_in_zero_field_is_flagged_where_lattices_keep_their_sign_and_joules_change_nothing():
    units = np.array([1, 1e-21])
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="gradient.field: not_equilibrated"):
        gradient = simulate(KEY, (16, 16), 1.6 * units, units, n_warmup=64, gradient_of="specific_heat").gradient
    assert gradient["temperature"].flags == gradient["coupling"].flags == ()

    def heat(temperature):
        return mc.ising.exact.kaufman((16, 16), temperature)["specific_heat"]

    assert_within(gradient["temperature"] * units, enumerated.differences(heat, {"temperature": 1.6})["temperature"])
