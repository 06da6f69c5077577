"""Each shape, count of points and count of chains compiles anew, so the tests share a few."""

import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.ising import Graph, Lattice, exact, simulate
from tests.helpers import assert_beyond, assert_covers, assert_within, ignoring_flags, keys
from tests.ising.known import T_C, TABLE, known, most_error

KEY = jax.random.key(0)
DOUBTFUL = mc.stats.DoubtfulResultWarning
square = functools.partial(simulate, KEY, (32, 32), n_chains=64, measure_every=10)
small = functools.partial(simulate, KEY, (4, 4))


@pytest.mark.parametrize("start", ["hot", "cold"])
@pytest.mark.parametrize("shape", TABLE)
def test_the_known_values_from_both_starts(shape, start):
    parameters, values = known(shape)
    if shape == (32, 32):
        run = square(*parameters, start=start, n_warmup=20_000, n_sweeps=10_000)
    else:
        run = simulate(KEY, shape, *parameters, start=start, n_warmup=200, n_sweeps=8000)
    for name, truth in (exact.solve(shape, *parameters) | values).items():
        assert_within(run.estimates[name], truth, most_error=most_error(name, truth))
    assert_beyond(run.estimates["energy"], exact.solve(shape, 1.01 * parameters[0], *parameters[1:])["energy"])


def test_infinite_temperature_is_ergodic():
    run = simulate(KEY, (2, 2), [1e30], n_warmup=200)
    assert_within(run.estimates["abs_magnetization"], 0.375)


def test_intervals_cover_under_jit_and_vmap_and_bad_traced_input_is_flagged():
    def run(key, temperature):
        return simulate(key, (4, 4), temperature, n_chains=32, n_sweeps=400, n_warmup=100).estimates

    estimates = jax.jit(jax.vmap(run))(keys(402), np.float32([2.5] * 400 + [-1, np.nan]))
    truth = exact.enumeration((4, 4), 2.5)
    for name in ("energy", "specific_heat", "abs_susceptibility", "binder"):
        assert_covers(estimates[name][:400], truth[name])
        assert np.isnan(estimates[name].value[400:]).all()
        assert all("non_finite" in estimates[name][i].flags for i in (400, 401))


def test_a_short_run_at_the_critical_point_is_flagged_throughout():
    with pytest.warns(DOUBTFUL) as caught:
        run = square([T_C] * 3, n_sweeps=40, n_warmup=0)
    assert any("lengthen the warm-up" in str(warning.message) for warning in caught)
    assert all("not_equilibrated" in estimate.flags for estimate in run.estimates.values())


def test_the_sign_of_an_ordered_lattice_is_flagged_alone_and_in_silence():
    half_down = np.repeat([1, -1], 32)[:, None, None] * np.ones((32, 32))
    for start, flag in [("cold", "not_equilibrated"), (half_down, "chains_disagree")]:
        estimates = square([1.5, 1.8, 3.0], start=start).estimates
        assert flag in estimates["magnetization"].flags
        flagged = {name: np.asarray(~each.ok).tolist() for name, each in estimates.items() if each.flags}
        assert flagged == {"magnetization": [True, True, False], "susceptibility": [True, True, False]}
    with pytest.warns(DOUBTFUL, match="chains_disagree"):
        assert not square([1.5, 1.5, 1.5], field=1e-5, start=half_down).estimates["energy"].ok.any()


def test_rare_excitations_raise_no_flag():
    temperatures = [0.8, 0.9, 1.0]
    assert_within(small(temperatures).estimates["energy"], exact.kaufman((4, 4), temperatures)["energy"])


def test_a_cold_lattice_stays_cold_and_is_flagged_as_stuck():
    with ignoring_flags():
        run = square(0.3, [1, 1, -1], [0, -0.1, 0], n_sweeps=5000)
    np.testing.assert_array_equal(run.estimates["specific_heat"].value, 0)
    np.testing.assert_array_equal(run.estimates["magnetization"].value, [1, -1, 0])
    np.testing.assert_array_equal(run.estimates["staggered_magnetization"].value, [0, 0, 1])
    assert all("stuck" in run.estimates["energy"][i].flags for i in range(3))


def test_automatic_warm_up_and_a_target_error():
    temperatures = [1.8, T_C, 3.0]
    run = square(temperatures, n_warmup="auto", n_sweeps=10**6, atol=1e-3)
    assert 128 < run.n_warmup < 20_000
    assert run.n_sweeps < 10**5
    assert np.max(run.estimates["energy"].error) <= 1e-3
    assert_within(run.estimates["energy"], exact.kaufman((32, 32), temperatures)["energy"])
    with pytest.warns(DOUBTFUL, match="tolerance_not_reached"):
        square([3.0, 3.5, 4.0], atol=1e-6)


def test_a_point_depends_on_no_other_and_new_values_do_not_recompile():
    first = small([2.5, 3.0, 3.5])
    compiled = []
    listen = lambda event, *_, **__: compiled.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listen)
    second = small([2.7, 2.5, 2.5], [-1, 1, 1], [0.3, 0, 0])
    small([2.5, 3.0, 3.5], start="hot", n_sweeps=1500)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in compiled if "backend_compile" in event]
    np.testing.assert_array_equal(first.state[0], second.state[1])
    assert first.estimates["energy"].value[0] == second.estimates["energy"].value[1]
    assert (np.asarray(second.state[1]) != second.state[2]).any()


def test_a_given_state_is_where_each_chain_starts():
    stripes = np.where(np.arange(32)[:, None] < np.arange(2, 26, 8)[:, None, None, None], 1, -1) * np.ones((64, 32, 32))
    stripes[:, 1::3] *= -1
    with ignoring_flags():
        run = square([0.01] * 3, start=stripes, n_sweeps=10, n_warmup=0)
    assert run.state.dtype == np.int8
    np.testing.assert_array_equal(run.state, stripes)


def test_derive_matches_enumeration_for_built_in_estimates_in_any_batch_shape():
    temperatures = np.array([[2.0], [2.5], [3.2]])
    run = small(temperatures, field=0.1)

    def combine(mean, variance):
        return {
            "ratio": mean["specific_heat"] * mean["binder"] / mean["energy"],
            "rise": mean["energy"][1:] - mean["energy"][:-1],
            "heat": 16 * variance["energy"] / temperatures**2,
            "nothing": mean["specific_heat"] - 16 * variance["energy"] / temperatures**2,
        }

    truth = exact.enumeration((4, 4), temperatures, field=0.1)
    truth = combine(truth, {"energy": truth["specific_heat"] * temperatures**2 / 16})
    derived = run.derive(combine)
    for name in ("ratio", "rise", "heat"):
        assert_within(derived[name], truth[name])
        assert_beyond(derived[name], 1.1 * truth[name])
    np.testing.assert_allclose(derived["heat"].error, run.estimates["specific_heat"].error, rtol=1e-4)
    # Errors that ignored the correlation would add up, where these cancel.
    assert np.all(derived["nothing"].error < 1e-3 * np.asarray(derived["heat"].error))


def test_a_run_prints_as_a_short_table_with_its_temperatures():
    run = small([2.5, 3.0, 3.5], field=0.25, n_sweeps=1500)
    title, temperatures, fields, energies, *others = repr(run).splitlines()
    assert title == "ising.Run: 1,500 steps after 2,000 of warm-up"
    assert (temperatures.split(), fields.split()[:2]) == (["temperature", "2.5", "3", "3.5"], ["field", "0.25"])
    assert energies.split() == ["energy", *(str(run.estimates["energy"][index]) for index in range(3))]
    assert len(others) == len(run.estimates) - 1
    assert run.n_steps == run.n_sweeps == 1500


OPEN = Lattice((4, 3), boundary="open", second_coupling=-0.2)


def open_lattice(temperature, coupling, field, start="cold"):
    def observe(spins):
        return {
            "corner": spins[0, 0],
            "edge": spins[0] * spins[1],
            "corner_down": spins[0, 0] < 0,
            "inner": spins[1, 1],
            "square": spins[1, 1] ** 2,
            "broken": 1 - spins[1, 1] * spins[2, 1],
        }

    lengths = {"n_chains": 64, "n_sweeps": 3000, "n_warmup": 100, "thin": 300}
    options = {"update": "swendsen-wang", "correlations": True, "observe": observe, "start": start}
    return simulate(KEY, OPEN, temperature, coupling, field, **lengths, **options)


def test_an_event_that_is_never_seen_is_flagged_and_has_an_error():
    # The corners, which have the fewest bonds, turn over at this temperature, and the inner spins do not.
    with pytest.warns(DOUBTFUL) as caught:
        estimates = open_lattice(0.55, 1.0, 0.6).estimates
    assert any("broken" in str(each.message) and "few_samples" in str(each.message) for each in caught)
    assert (estimates["broken"].value, estimates["broken"].flags) == (0, ("few_samples",))
    assert estimates["broken"].error == pytest.approx(1.53 / (64 * 3000))
    assert estimates["corner_down"].value > 0
    with ignoring_flags():
        frozen = open_lattice(0.1, 1.0, 0.6, np.ones((4, 3))).estimates
    assert (frozen["corner_down"].value, frozen["corner_down"].flags) == (0, ("few_samples", "stuck"))
    assert frozen["corner_down"].error > 0


def test_an_own_observable_that_rests_at_1_is_flagged_unless_it_must():
    with ignoring_flags():
        estimates = open_lattice(0.55, 1.0, 0.6).estimates
    assert (estimates["inner"].value, estimates["inner"].flags) == (1, ("few_samples",))
    assert estimates["inner"].error == pytest.approx(2 * 1.53 / (64 * 3000))
    assert open_lattice(2.0, 1.2, 0.1).estimates["square"].ok


def test_negative_second_couplings_start_apart_and_a_trap_flags_everything():
    with ignoring_flags():
        run = open_lattice(0.02, 0.3, 0.0)
    assert all("chains_disagree" in each.flags for each in run.estimates.values())


def test_a_field_too_weak_to_forbid_the_other_sign_is_flagged():
    # The first two have m = 0.21 and 0.97, and the lattices never turn over.
    with pytest.warns(DOUBTFUL, match="weak field"):
        estimates = square(1.5, field=[3e-4, 3e-3, 0.1]).estimates
    for name in ("energy", "magnetization", "susceptibility"):
        assert estimates[name].ok.tolist() == [False, False, True]


def test_a_handful_of_excitations_is_flagged():
    # 0.1, 13 and 370 single flips are due.
    with pytest.warns(DOUBTFUL):
        estimates = small([0.45, 0.6, 0.8]).estimates
    for name in ("energy", "specific_heat", "abs_susceptibility"):
        assert estimates[name].ok.tolist() == [False, False, True]


def test_cheap_excitations_do_not_vouch_for_costly_ones():
    # The sign turns over freely and moves the energy a little, while no bond is ever seen to break.
    with ignoring_flags():
        heat = open_lattice(0.25, 1.6, 1e-4, np.ones((4, 3))).estimates["specific_heat"]
    assert heat.value > 0
    assert "few_samples" in heat.flags


def test_any_unit_gives_the_same_relative_errors():
    units = np.array([1, 1.38e-23, 1e25])
    run = small(2.5 * units, units, 0.3 * units)
    truth = exact.enumeration((4, 4), 2.5 * units, units, 0.3 * units)
    _, values = known((4, 4))
    for name, power in {"energy": 1, "specific_heat": 0, "susceptibility": -1}.items():
        np.testing.assert_allclose(truth[name] / units**power, values[name][1], rtol=1e-5)
        assert_within(run.estimates[name], truth[name])
        relative_errors = np.asarray(run.estimates[name].error) / truth[name]
        np.testing.assert_allclose(relative_errors, relative_errors[0], rtol=0.3)
    # At T = 1e30 J the specific heat is 2e-60.
    heat = small([2.5, 1e10, 1e30]).estimates["specific_heat"]
    assert (heat.ok.tolist(), heat.flags) == ([True, True, False], ("low_precision",))


def test_open_boundaries_second_neighbours_correlations_and_own_observables():
    temperature = 2.0
    run = open_lattice(temperature, 1.2, 0.1)
    for name, truth in exact.enumeration(OPEN, temperature, 1.2, 0.1).items():
        assert_within(run.estimates[name], truth)
    s = (1 - 2 * (np.arange(2**12)[:, None] >> np.arange(12) & 1)).reshape(-1, 4, 3)
    nearest = (s[:, 1:] * s[:, :-1]).sum((1, 2)) + (s[:, :, 1:] * s[:, :, :-1]).sum((1, 2))
    second = (s[:, 1:, 1:] * s[:, :-1, :-1] + s[:, 1:, :-1] * s[:, :-1, 1:]).sum((1, 2))
    weights = np.exp((1.2 * nearest - 0.2 * second + 0.1 * s.sum((1, 2))) / temperature)
    mean = functools.partial(np.average, axis=0, weights=weights)
    assert_within(run.estimates["corner"], mean(s[:, 0, 0]))
    assert_within(run.estimates["edge"], mean(s[:, 0] * s[:, 1]))
    assert_within(run.estimates["correlation"][1:], [mean((s[:, r:] * s[:, :-r]).mean((1, 2))) for r in (1, 2)])
    waves = np.fft.fft(s.sum(2))
    uniform, longest = mean(abs(waves[:, :2] - mean(waves)[:2]) ** 2)
    length = np.sqrt(uniform / longest - 1) / np.sqrt(2)
    assert_within(run.estimates["correlation_length"], length)
    derived = run.derive(lambda mean, variance: mean["correlation_length"] * variance["corner"] * mean["edge"])
    assert_within(derived, length * (1 - mean(s[:, 0, 0]) ** 2) * mean(s[:, 0] * s[:, 1]))
    assert run.samples["edge"].shape == (64, 10, 3)
    np.testing.assert_array_equal(run.samples["corner"][:, -1], run.state[:, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"temperature": -1.0}, "temperature is -1.0"),
        ({"temperature": [2.0, np.nan]}, "temperature has nan"),
        ({"temperature": 1e300}, "in float32 is inf"),
        ({"temperature": []}, "at least one"),
        ({"temperature": [1, 2], "field": [0, 1, 2]}, "broadcast"),
        ({"field": np.inf}, "field is inf"),
        ({"n_chains": 0}, "n_chains is 0"),
        ({"n_sweeps": 5, "measure_every": 10}, "n_sweeps is 5"),
        ({"shape": (4096, 4096), "n_chains": 10**8}, "GB of memory"),
        ({"update": "wolf"}, "did you mean 'wolff'"),
        ({"start": "warm"}, "start is 'warm'"),
        ({"start": np.zeros((4, 4))}, "start has 0.0"),
        ({"start": np.ones((3, 4, 4))}, "start has shape"),
        ({"tempering": True}, "at least two"),
        ({"tempering": True, "temperature": [1, 2], "field": [0, 1]}, "field has 1.0"),
        ({"disorder": "bimodal", "n_chains": 4}, "n_chains is 4"),
        ({"shape": Graph([(0, 1)]), "correlations": True}, "no distances"),
        ({"observe": lambda spins: {"energy": spins.sum()}}, "built in"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(KEY, **{"shape": (4, 4), "temperature": 2.0, **arguments})
