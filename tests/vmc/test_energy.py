import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._core.tree import take
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_beyond, assert_column, assert_covers, assert_within, ignoring_flags, keys, table_of
from tests.vmc.problems import KEY, ONES, WELL, solve, well, well_energy, well_gradient


@pytest.mark.parametrize("k", [0.5, 1.0, 2.0])
def test_energy_and_gradient_of_the_linear_well(k):
    run = well(mc.vmc.run, k, n_steps=4000)
    assert_within(run.energy, well_energy(k), most_error=0.01)
    assert_within(run.gradient["k"], well_gradient(k))
    assert_beyond(run.gradient["k"], 0)  # What differentiating the local energy would give.
    assert float(run.variance) == pytest.approx(4 * k**4 + 0.75 / k**2 - 2 * k, rel=0.25)
    assert float(run.acceptance) == pytest.approx(0.5, abs=0.02)


@pytest.fixture(scope="module")
def repeats():
    with ignoring_flags():  # `assert_covers` counts them.
        return well(mc.vmc.scan, np.ones(400), ONES[:256])


def test_intervals_cover_the_energy_and_the_gradient(repeats):
    assert_covers(repeats.energy, 2.5)
    assert_covers(repeats.gradient["k"], 0.5)


def test_derived_intervals_cover_across_the_sets_of_a_scan(repeats):
    with ignoring_flags():
        ratios = repeats.derive(lambda mean, variance: mean["energy"][::2] / mean["energy"][1::2])
    assert_covers(ratios, 1.0, most_flagged=0.04)  # Each inherits the flags of two runs.


def test_one_run_picked_from_a_scan_is_whole(repeats):
    one = take(jax.device_get(repeats), 7)
    square = one.derive(lambda mean, variance: mean["energy"] ** 2)
    assert float(square.error) == pytest.approx(2 * one.energy.value * one.energy.error, rel=0.05)
    assert (one.state.shape, one.n_steps, repeats.n_steps) == ((256,), 200, 200)


def test_a_run_continues_from_its_state():
    first = well(mc.vmc.run, n_warmup=300)
    assert (first.n_warmup, first.n_steps, first.estimates) == (300, 200, {"energy": first.energy})
    second = well(mc.vmc.run, positions=first.state, key=keys(1)[0], n_warmup=0, step_size=first.step_size)
    assert_within(second.energy, 2.5, most_error=0.01)


def test_each_set_of_a_scan_continues_from_its_own_walkers():
    ks = np.array([0.5, 2.0])
    first = well(mc.vmc.scan, ks)
    with ignoring_flags():  # Two steps are too few for an error bar, and too few to forget the start.
        second = well(mc.vmc.scan, ks, first.state, key=keys(1)[0], n_warmup=0, n_steps=2, step_size=0.1)
    assert np.abs(np.asarray(second.positions) - np.asarray(first.positions)).max() < 0.5
    with pytest.raises(ValueError, match="state of 2 parameter sets"):
        well(mc.vmc.run, positions=first.state)


def test_a_run_prints_briefly_even_for_a_network():
    run = well(mc.vmc.run)
    assert [line.split()[0] for line in str(run).splitlines()] == [
        "vmc.Run:",
        "energy",
        "variance",
        "acceptance",
        "gradient.k",
    ]
    layers = [mc.Estimate(np.ones((64, 64)), 0.1) for _ in range(40)]
    assert len(str(dataclasses.replace(run, gradient=layers))) < 1200


def test_a_point_of_a_scan_ignores_the_others():
    first, second = (well(mc.vmc.scan, np.array(ks)) for ks in ([0.5, 1.0], [1.0, 3.0]))
    assert first.energy.value[1] == second.energy.value[0]
    assert first.gradient["k"].value[1] == second.gradient["k"].value[0]


@pytest.fixture(scope="module")
def observed():
    """The linear well with k = 1, and with large constants in its potential and in log psi."""
    raised = mc.vmc.Hamiltonian(lambda x: jnp.where(x > 0, x + 1e4, jnp.inf), 0.5)

    def log_psi(k, x):
        return jnp.log(x) - k * (x + 1e3)

    def observe(x):
        return {"x": x, "far": x > 20, "zero": 0 * x}

    options = {"n_steps": 1000, "proposal": "normal", "observe": observe, "thin": 100}
    with pytest.warns(DoubtfulResultWarning, match="^estimates.far: few_samples"):
        return mc.vmc.run(KEY, raised, log_psi, 1.0, ONES, **options)


def test_a_large_offset_costs_no_digits_of_the_gradient(observed):
    assert_within(observed.energy, 1e4 + 2.5, most_error=0.005)
    assert_within(observed.gradient, 0.5, most_error=0.015)
    assert observed.samples.shape == (1024, 10)


def test_pandas_and_arviz_get_the_energy_and_what_was_observed(observed):
    table = table_of(observed)
    for name, estimate in {"energy": observed.energy, "gradient": observed.gradient, **observed.estimates}.items():
        assert_column(table, name, estimate)
    posterior = observed.to_arviz().posterior
    x = np.asarray(observed.samples, float)
    np.testing.assert_allclose(posterior["energy"], 2 / x + x - 1 + 1e4, rtol=1e-6)
    np.testing.assert_array_equal(posterior["x_"], x)
    assert posterior["far"].dtype == np.int8


def test_derive_sees_what_observe_returns(observed):
    # x follows a gamma distribution of shape 3.
    assert_within(observed.estimates["x"], 1.5, most_error=0.005)
    assert_within(observed.derive(lambda mean, variance: variance["x"] / mean["x"] ** 2), 1 / 3, most_error=0.003)


def test_an_unseen_event_is_doubted_but_an_exact_zero_is_not(observed):
    far = observed.estimates["far"]
    assert (float(far.value), far.flags) == (0, ("few_samples",))
    assert 0 < far.error < 1e-4
    assert observed.estimates["zero"].ok
    assert observed.estimates["zero"].error == 0


def test_walkers_on_the_node_or_in_the_wall_do_no_harm():
    start = np.resize(np.float32([0, -1e6, np.nan, 1e-30, 1, np.inf]), 1024)
    for positions in start, 0 * ONES, -3 * ONES:
        assert_within(well(mc.vmc.run, positions=positions).energy, 2.5, most_error=0.01)


def test_a_million_chains_without_warm_up_are_flagged():
    with pytest.warns(DoubtfulResultWarning, match="energy: not_equilibrated"):
        energy = well(mc.vmc.energy, positions=np.full(2**20, 1.5, np.float32), n_steps=100, n_warmup=0)
    assert_beyond(energy, 2.5)


@pytest.mark.parametrize("step_size", [1e-12, 1e12])
def test_chains_that_never_move_are_flagged(step_size):
    with ignoring_flags():
        run = well(mc.vmc.run, step_size=step_size, target_acceptance=None)
    assert "stuck" in run.energy.flags
    assert "stuck" in run.gradient["k"].flags


def test_nan_outside_a_wall_is_flagged():
    distant_wall = mc.vmc.Hamiltonian(lambda x: jnp.where(x > -1000, x, jnp.inf), 0.5)
    with pytest.warns(DoubtfulResultWarning, match="non_finite.*only where the potential is infinite"):
        mc.vmc.energy(KEY, distant_wall, WELL.log_psi, WELL.params, ONES)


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
    assert_within(run.energy, system.exact_energy(other), most_error=0.003)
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


@pytest.mark.release
def test_a_checkpoint_opens_though_another_release_rounded_its_typical_energy_otherwise(tmp_path):
    path = tmp_path / "run.ckpt"
    first = well(mc.vmc.run, checkpoint=path)

    def scale_typical_energy(factor):
        with np.load(path) as archive:
            entries = dict(archive)
        header = json.loads(str(entries["header"]))
        header["settings"]["typical.energy"] = str(factor * float(header["settings"]["typical.energy"]))
        with path.open("wb") as file:
            np.savez(file, **entries | {"header": json.dumps(header)})

    scale_typical_energy(1 + 2.0**-15)
    assert well(mc.vmc.run, checkpoint=path).energy.value == first.energy.value
    scale_typical_energy(1.01)
    with pytest.raises(mc.engine.CheckpointError, match=r"typical\.energy was"):
        well(mc.vmc.run, checkpoint=path)
