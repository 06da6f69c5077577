"""The same problem in other units, or from a far start, gives the same answer or a flag."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_within, ignoring_flags
from tests.vmc.problems import BEST_K, K_NOISE, KEY, ONES, WELL, solve, well

GUIDED = mc.vmc.system("linear-well", "gaussian")


def in_units(function, *, energy=1.0, length=1.0, offset=0.0, log_offset=0.0, **options):
    """The linear well with k = 1."""
    mass = 0.5 / (energy * length**2)
    hamiltonian = mc.vmc.Hamiltonian(lambda x: jnp.where(x > 0, energy * (x / length + offset), jnp.inf), mass)

    def log_psi(k, x):
        return jnp.log(x / length) - k * (x / length) + log_offset

    return function(KEY, hamiltonian, log_psi, 1.0, length * ONES, **options)


@pytest.mark.release
@pytest.mark.parametrize(("energy", "length"), [(1e-19, 1e-8), (1e-25, 1.0), (1e25, 1e-10)])
def test_any_units_give_the_same_relative_error(energy, length):
    run = in_units(mc.vmc.run, energy=energy, length=length)
    assert_within(run.energy, 2.5 * energy, most_error=0.01 * energy)
    assert_within(run.gradient, 0.5 * energy, most_error=0.03 * energy)


@pytest.mark.release
@pytest.mark.parametrize("constant", ["offset", "log_offset"])
def test_a_constant_that_swamps_the_floats_is_flagged(constant):
    with pytest.warns(DoubtfulResultWarning) as caught:
        run = in_units(mc.vmc.run, **{constant: 1e7})
    assert "low_precision" in run.gradient.flags
    assert any("subtract large constants" in str(each.message) for each in caught)


def test_a_mass_whose_inverse_would_vanish_is_refused():
    with pytest.raises(ValueError, match=r"mass is .*other units"):
        mc.vmc.run(KEY, mc.vmc.Hamiltonian(WELL.hamiltonian.potential, 8e37), WELL.log_psi, WELL.params, ONES)


def test_a_start_with_huge_local_energies_costs_no_digits_of_the_gradient():
    assert_within(well(mc.vmc.run, positions=1e-8 * ONES).gradient["k"], 0.5, most_error=0.03)


@pytest.mark.release
@pytest.mark.parametrize("energy", [1e-25, 1e25])
def test_an_optimiser_that_cannot_move_in_these_units_does_not_converge(energy):
    with ignoring_flags():
        best = in_units(mc.vmc.optimize, energy=energy, n_iterations=25, optimizer=mc.vmc.stochastic_reconfiguration())
    assert not best.converged


@pytest.mark.release
@pytest.mark.parametrize(("energy", "length"), [(1e-25, 1.0), (1e25, 1e-10)])
def test_the_default_optimiser_suits_any_units(energy, length):
    best = in_units(mc.vmc.optimize, energy=energy, length=length)
    assert best.converged
    assert float(best.params) == pytest.approx(BEST_K, abs=4 * K_NOISE)


@pytest.mark.parametrize(("factor", "flag"), [(100, "step_bias"), (1e-3, "not_equilibrated")])
def test_time_steps_in_the_wrong_units_are_flagged(factor, flag):
    with ignoring_flags():
        result = solve(
            mc.vmc.dmc, GUIDED, time_steps=factor * np.array([0.005, 0.01, 0.02]), n_steps=1000, n_warmup=500
        )
    assert flag in result.energy.flags
