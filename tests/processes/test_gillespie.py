import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxmc as mc
from jaxmc.processes.reactions import parse_reaction
from tests.helpers import (
    assert_beyond,
    assert_column,
    assert_covers,
    assert_within,
    ignoring_flags,
    jit_once,
    keys,
    table_of,
)

KEY = jax.random.key(0)
TIMES = np.array([0.0, 0.5, 2.0, 10.0])
N_PATHS = 20_000


def master_equation(jumps, start, n_states):
    """The mean and variance at TIMES of a count that jumps by `change` at `rate(count)`."""
    counts, generator = np.arange(n_states), np.zeros((n_states, n_states))
    for change, rate in jumps:
        for count in counts[(counts + change >= 0) & (counts + change < n_states)]:
            generator[count, [count, count + change]] += rate(count) * np.array([-1, 1])
    laws = np.array([expm(generator * time)[start] for time in TIMES])
    assert laws[:, -1].max() < 1e-8, "too few states"
    return laws @ counts, laws @ counts**2 - (laws @ counts) ** 2


def population(birth=0.0, death=0.0, immigration=0.0, pairing=0.0, start=0, key=KEY, times=TIMES, pair="2 X", **more):
    """One network for many tests, which then share a compiled program."""
    reactions = {"X -> 2 X": birth, "X -> ": death, "-> X": immigration, f"{pair} -> D": pairing}
    return mc.processes.gillespie(key, reactions, {"X": start}, times, **{"n_paths": N_PATHS, "n_kept": 2000, **more})


@pytest.mark.parametrize(
    "rates",
    [
        {"birth": 0.1, "death": 0.11, "start": 100},
        {"immigration": 10.0, "death": 1.0, "start": 0},
        {"pairing": 0.05, "start": 20},
        {"immigration": 0.3, "start": 0},  # The count after the next event would be too high by 1.
    ],
    ids=["birth-death", "immigration", "dimerisation", "poisson"],
)
def test_means_and_variances_solve_the_master_equation(rates):
    def rate(name):
        return rates.get(name, 0.0)

    jumps = [
        (1, lambda n: rate("birth") * n + rate("immigration")),
        (-1, lambda n: rate("death") * n),
        (-2, lambda n: rate("pairing") * n * (n - 1) / 2),
    ]
    mean, variance = master_equation(jumps, rates["start"], 220)
    paths = population(**rates)
    assert_within(paths.mean["X"][1:], mean[1:])
    assert_within(paths.variance["X"][1:], variance[1:])
    assert (paths.mean["X"].value[0], paths.variance["X"].value[0]) == (rates["start"], 0)
    assert_column(table_of(paths), "variance_X", paths.variance["X"])


def test_pairs_are_counted_once_however_they_are_written():
    paths = population(pairing=0.05, start=21)
    np.testing.assert_array_equal(population(pairing=0.05, start=21, pair="X + X").samples["X"], paths.samples["X"])
    np.testing.assert_array_equal(np.asarray(paths.samples["X"]) + 2 * np.asarray(paths.samples["D"]), 21)
    for wrong in (lambda n: 0.05 * n * (n - 1), lambda n: 0.05 * n * n / 2):
        assert_beyond(paths.mean["X"][1:], master_equation([(-2, wrong)], 21, 30)[0][1:])


def test_an_extinct_system_ends_and_no_count_is_negative():
    paths = population(death=1.0, pairing=1.0, start=7, times=[0.1, 0.2, 1e3, 1e30])
    assert np.min(paths.samples["X"]) == 0
    np.testing.assert_array_equal(paths.mean["X"].value[2:], 0)


def test_an_exploding_system_stops_at_the_cap_and_is_flagged():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="max_events=500"):
        paths = population(birth=1.0, start=10, max_events=500)
    assert np.asarray(paths.mean["X"].ok).tolist() == np.asarray(paths.variance["X"].ok).tolist() == [1, 1, 1, 0]
    assert (paths.mean["X"].flags, paths.mean["X"].value[3]) == (("limit_reached",), 510)


def test_a_count_stops_before_it_wraps_around():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="limit_reached"):
        paths = population(immigration=100.0, start=2**31 - 3)
    assert np.all(np.asarray(paths.samples["X"])[:, 1:] == 2**31 - 1)


def test_a_count_that_could_have_changed_is_doubted_and_one_that_nothing_changes_is_not():
    paths = population(immigration=1e-7, pairing=1.0)
    for name in "X", "D":
        assert paths.mean[name].ok.tolist() == [True, False, False, False]
    assert_within(paths.mean["X"][1:], 1e-7 * TIMES[1:], most_error=2 / N_PATHS)
    assert population(birth=1.0, death=1.0, pairing=1.0).mean["X"].ok.all()
    assert population(pairing=1.0, start=1).mean["D"].ok.all()


def test_a_population_of_a_billion_keeps_its_variance():
    variance = population(immigration=10.0, start=10**9).variance["X"][1:]
    assert_within(variance, 10 * TIMES[1:])
    np.testing.assert_allclose(variance.error, population(immigration=10.0).variance["X"].error[1:], rtol=1e-3)


def test_the_clock_runs_on_after_twenty_million_events():
    # A plain float32 clock would let 1% too many events through by the first time, and 5% by the second.
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="few_samples"):
        paths = mc.processes.gillespie(KEY, {"-> X": 1.0}, {}, [1e7, 2e7], n_paths=1, n_kept=1)
    assert_within(mc.Estimate(paths.samples["X"][0], np.sqrt([1e7, 2e7])), [1e7, 2e7])


def test_a_switch_with_a_propensity_function_is_on_an_eleventh_of_the_time():
    # The constant propensity is held at 0 while there is nothing to turn off.
    reactions = {"Off -> On": lambda counts: 0.05 * counts["E"] * counts["Off"], "On -> Off": lambda counts: 1.0}

    def switch(reactions):
        return mc.processes.gillespie(
            KEY, reactions, {"Off": 1, "E": 2}, TIMES, n_paths=10**5, observe=lambda counts: counts["On"] == 1
        )

    assert_within(switch(reactions).mean, (1 - np.exp(-1.1 * TIMES)) / 11, most_error=1e-3)
    assert_beyond(switch(reactions).mean[3], 1 / 10)
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="few_samples"):
        never_on = switch(reactions | {"Off -> On": lambda counts: 1e-12 * counts["E"] * counts["Off"]}).mean
    assert never_on.ok.tolist() == [True, False, False, False]  # Nothing can have happened by time 0.
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="propensity was negative"):
        assert np.isnan(switch(reactions | {"On -> Off": lambda counts: -1.0}).mean.value[1:]).all()


def test_a_path_depends_on_neither_its_batch_nor_the_times_and_errors_are_true_under_jit():
    def run(key, death, times):
        return population(immigration=10.0, death=death, key=key, times=times, n_paths=203, n_kept=203)

    many, deaths, times = jit_once(jax.vmap(run)), np.ones(402), np.tile([2.0, 10.0], (402, 1))
    deaths[400], times[401] = -1.0, [3.0, 2.0]
    paths = jax.device_get(many(keys(402), deaths, times))
    assert_covers(paths.mean["X"][:400], 10 * (1 - np.exp(-times[0])))
    assert_covers(paths.variance["X"][:400], 10 * (1 - np.exp(-times[0])))
    assert np.isnan(paths.mean["X"].value[400:]).all()
    assert paths.mean["X"][400:].flags == ("non_finite",)
    eager = population(immigration=10.0, death=1.0, key=keys(402)[0])
    np.testing.assert_array_equal(paths.samples["X"][0], np.asarray(eager.samples["X"])[:203, 2:])
    np.testing.assert_allclose(paths.mean["X"].value[:400], paths.samples["X"][:400].mean(1), rtol=1e-5)


def test_a_gradient_is_refused_rather_than_zero():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda death: population(death=death, start=5).mean["X"].value[1])(1.0)


def test_a_checkpoint_returns_the_same_result_and_refuses_other_rates(tmp_path):
    first, second = (population(death=0.1, start=9, checkpoint=tmp_path / "run") for _ in range(2))
    np.testing.assert_array_equal(first.mean["X"].value, second.mean["X"].value)
    np.testing.assert_array_equal(first.samples["X"], second.samples["X"])
    with pytest.raises(ValueError, match="has changed"), ignoring_flags():
        population(death=0.2, start=9, checkpoint=tmp_path / "run")


sides = st.dictionaries(st.sampled_from(["A", "P2", "m_RNA", "\N{GREEK SMALL LETTER BETA}"]), st.integers(1, 3))


@given(sides, sides.filter(bool), st.sampled_from(["", " "]))
def test_coefficients_and_repeats_read_alike(left, right, space):
    def write(term):
        return "->".join(f"{space}+".join(term(name, n) for name, n in side.items()) for side in (left, right))

    reaction = parse_reaction(write(lambda name, n: f"{n}{space}{name}"))
    assert reaction == parse_reaction(write(lambda name, n: " + ".join([name] * n)))
    assert all(reaction.change(name) == right.get(name, 0) - left.get(name, 0) for name in left | right)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reactions": {}}, "reactions is {}"),
        ({"reactions": {"X = Y": 1}}, "one arrow"),
        ({"reactions": {"X <-> Y": 1}}, "each direction"),
        ({"reactions": {"->": 1}}, "name a species"),
        ({"reactions": {"1.5 X -> ": 1}}, "the term '1.5 X'"),
        ({"reactions": {"X + -> ": 1}}, "the term ''"),
        ({"reactions": {"X -> ": -1}}, r"reactions\['X -> '\] is -1"),
        ({"reactions": {"X -> ": [1, 2]}}, "give one number"),
        ({"reactions": {"99 X -> ": 1}}, "has order 99"),
        ({"initial": {"x": 1}}, "initial species is 'x'"),
        ({"initial": {"X": 1.5}}, r"initial\['X'\] is 1.5"),
        ({"initial": {"X": -1}}, r"initial\['X'\] is -1"),
        ({"times": [2, 1]}, "times has 1.0 after 2.0"),
        ({"times": [-1]}, "times is -1"),
        ({"times": [math.inf]}, "times is inf"),
        ({"times": []}, "times is"),
        ({"n_paths": 0}, "n_paths is 0"),
        ({"n_kept": 1001}, "n_kept is 1001"),
        ({"n_paths": 2**31, "n_kept": 2**31, "times": np.arange(1e5)}, "n_kept is .* GB"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        mc.processes.gillespie(KEY, **{"reactions": {"X -> ": 1}, "initial": {"X": 1}, "times": [1], **changes})
