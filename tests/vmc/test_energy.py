import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_beyond, assert_covers, assert_within, ignoring_flags
from tests.vmc.problems import KEY, ONES, WELL, solve, well, well_energy, well_gradient


@pytest.mark.parametrize("k", [0.5, 1.0, 2.0])
def test_energy_and_gradient_of_the_linear_well(k):
    run = well(mc.vmc.run, k, n_steps=4000)
    assert_within(run.energy, well_energy(k))
    assert_within(run.gradient["k"], well_gradient(k))
    assert_beyond(run.gradient["k"], 0)  # What differentiating the local energy would give.
    assert float(run.variance) == pytest.approx(4 * k**4 + 0.75 / k**2 - 2 * k, rel=0.25)
    assert float(run.acceptance) == pytest.approx(0.5, abs=0.02)


def test_intervals_cover_the_energy_and_the_gradient():
    with ignoring_flags():  # They are counted below.
        runs = well(mc.vmc.scan, np.ones(400), ONES[:256])
    assert_covers(runs.energy, 2.5)
    assert_covers(runs.gradient["k"], 0.5)


def test_a_point_of_a_scan_ignores_the_others():
    first, second = (well(mc.vmc.scan, np.array(ks)) for ks in ([0.5, 1.0], [1.0, 3.0]))
    assert first.energy.value[1] == second.energy.value[0]
    assert first.gradient["k"].value[1] == second.gradient["k"].value[0]


def test_a_large_offset_costs_no_digits_of_the_gradient():
    raised = mc.vmc.Hamiltonian(lambda x: jnp.where(x > 0, x + 1e4, jnp.inf), 0.5)
    run = mc.vmc.run(
        KEY,
        raised,
        lambda k, x: jnp.log(x) - k * (x + 1e3),
        1.0,
        ONES,
        n_steps=1000,
        proposal="normal",
        observe=lambda x: {"x": x},
        thin=100,
    )
    assert_within(run.energy, 1e4 + 2.5)
    assert_within(run.gradient, 0.5)
    assert run.gradient.error < 0.015
    assert_within(run.estimates["x"], 1.5)
    assert run.samples.shape == (1024, 10)


def test_walkers_on_the_node_or_in_the_wall_do_no_harm():
    start = np.resize(np.float32([0, -1e6, np.nan, 1e-30, 1, np.inf]), 1024)
    for positions in start, 0 * ONES, -3 * ONES:
        assert_within(well(mc.vmc.run, positions=positions).energy, 2.5)


def test_a_million_chains_without_warm_up_are_flagged():
    with pytest.warns(DoubtfulResultWarning, match="energy: not_equilibrated"):
        energy = well(mc.vmc.energy, positions=np.full(2**20, 1.5, np.float32), n_steps=100, n_warmup=0)
    assert_beyond(energy, 2.5)


@pytest.mark.parametrize("step_size", [1e-12, 1e12])
def test_chains_that_never_move_are_flagged(step_size):
    with ignoring_flags():
        assert "stuck" in well(mc.vmc.run, step_size=step_size, target_acceptance=None).energy.flags


def test_nan_outside_a_wall_is_flagged():
    with pytest.warns(DoubtfulResultWarning, match="non_finite.*only where the potential is infinite"):
        mc.vmc.energy(KEY, mc.vmc.Hamiltonian(lambda x: x), WELL.log_psi, WELL.params, ONES)


def test_a_tolerance_stops_the_run():
    energy = well(mc.vmc.run, n_steps=10**7, n_warmup="auto", atol=2e-3).energy
    assert 1e-3 < energy.error <= 2e-3
    assert_within(energy, 2.5)


@pytest.mark.parametrize(
    ("name", "exact", "other", "slope", "proposal"),
    [("hydrogen", {"z": 1.0}, {"z": 0.8}, -0.2, "uniform"), ("fermions", {"a": 0.5}, {"a": 0.4}, -2.25, "langevin")],
)
def test_systems_match_their_closed_forms_and_exact_trials_raise_no_flag(name, exact, other, slope, proposal):
    system = mc.vmc.system(name)
    run = solve(mc.vmc.run, system, exact, n_steps=2000, proposal=proposal)
    assert_within(run.energy, system.ground_state)
    assert run.variance < 1e-8
    assert run.energy.error < 1e-4
    run = solve(mc.vmc.run, system, other, n_steps=2000, proposal=proposal)
    assert_within(run.energy, system.exact_energy(other))
    assert_within(*run.gradient.values(), slope)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"params": {"k": 0.0}}, ValueError, "k is 0.0; use a finite number above 0"),
        ({"params": {"q": 1.0}}, ValueError, "params is .*keys k"),
        ({"positions": np.ones(0)}, ValueError, "positions has shape"),
        ({"log_psi": lambda params, x: jnp.ones(2) * x}, ValueError, r"log_psi returned shape \(2,\)"),
        ({"log_psi": lambda params, x: x, "params": 1j}, TypeError, "params is complex"),
        ({"hamiltonian": mc.vmc.Hamiltonian(lambda x: x, -1.0)}, ValueError, "mass is -1.0"),
        ({"hamiltonian": mc.vmc.Hamiltonian(lambda x: x, np.ones(3))}, ValueError, "mass has shape"),
        ({"hamiltonian": mc.vmc.Hamiltonian(lambda x: None)}, TypeError, "potential returned NoneType"),
        ({"hamiltonian": jnp.sum}, TypeError, "hamiltonian is"),
        ({"proposal": "norml"}, ValueError, "did you mean 'normal'"),
        ({"stepsize": 1}, TypeError, "did you mean 'step_size'"),
        ({"n_steps": 0}, ValueError, "n_steps is 0"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    good = {"hamiltonian": WELL.hamiltonian, "log_psi": WELL.log_psi, "params": WELL.params, "positions": ONES}
    with pytest.raises(error, match=message):
        mc.vmc.energy(KEY, **good | changes)


def test_too_many_chains_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match=r"n_chains is 1,000,000,000,000.*GB"):
        WELL.positions(jax.random.key(0), n_chains=10**12)
