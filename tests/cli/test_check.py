"""`jaxmc check` passes on a right machine, and each of its checks fails on a fault."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._core.jaxprs.walk import apply_equation, walk
from jaxmc.engine.runtime.workers import Workers
from jaxmc.rng import presets, stream
from jaxmc.selfcheck import generators, lattices, rates, replay, suite
from jaxmc.thermal import probabilities
from tests.helpers import command

release = pytest.mark.release


@pytest.fixture
def only(monkeypatch):
    def only(*names):
        monkeypatch.setattr(suite, "CHECKS", {name: suite.CHECKS[name] for name in names})

    return only


def assert_fails(name, *words):
    """The one check that runs fails, and by a mismatch that these words describe."""
    outcome = command("check --json")
    document = json.loads(outcome.out)
    (row,) = document["checks"]
    assert (outcome.status, document["passed"], row["name"], row["passed"]) == (1, False, name, False)
    assert all(word in row["detail"] for word in words), row


def test_the_replay_has_the_known_answers_too():
    for (n_rounds, (key, counter)), known in generators.KNOWN_ANSWERS.items():
        assert tuple(word.item() for word in replay.threefry(key, *counter, n_rounds)) == known


def test_a_check_that_raises_fails_and_the_others_still_run(monkeypatch):
    def crash():
        raise RuntimeError("out of memory\n" + "x" * 1000)

    monkeypatch.setattr(suite, "CHECKS", {"ising": crash, "generator": generators.check_threefry})
    outcome = command("check")
    assert outcome.status == 1
    assert "\nFAIL ising      RuntimeError: out of memory" in outcome.out
    assert "\nok   generator " in outcome.out
    assert outcome.out.endswith("Failed: ising.\n")
    assert max(map(len, outcome.out.splitlines())) <= 80


def test_a_hash_that_loses_a_bit_fails(only, monkeypatch):
    only("generator")
    right = generators.threefry
    monkeypatch.setattr(generators, "threefry", lambda key, *counter, rounds: right(key >> 1, *counter, rounds=rounds))
    assert_fails("generator", "Random123's give")


def test_words_drawn_with_too_few_rounds_fail(only, monkeypatch):
    only("generator")
    monkeypatch.setattr(stream, "_DRAW_ROUNDS", 12)
    assert_fails("generator", "differ from NumPy's")


@pytest.mark.parametrize("steps_per_second", [30, 1e4, 1e8])
def test_a_rate_leaves_out_compilation_on_a_slow_device_or_a_fast_one(monkeypatch, steps_per_second):
    durations = []

    def run(n_steps):
        compiles = len(durations) in (0, 1)
        durations.append(5 * compiles + 0.01 + n_steps / steps_per_second)

    monkeypatch.setattr(rates.time, "perf_counter", lambda: sum(durations))
    assert rates.steps_per_second(run, 16) == pytest.approx(steps_per_second, rel=0.025)
    assert sum(durations) < 10 + 5


@release
def test_this_machine_passes_and_the_report_is_short():
    outcome = command("check")
    assert (outcome.status, outcome.err) == (0, ""), outcome.out
    lines = outcome.out.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("ok ")] == list(suite.CHECKS)
    assert f"jax {jax.__version__}" in lines[0]
    assert "updates/ns" in outcome.out
    assert "steps/s" in outcome.out
    assert len(lines) <= 15
    assert max(map(len, lines)) <= 80


@release
def test_a_wrong_multiplier_fails(only, monkeypatch):
    only("lcg")
    monkeypatch.setitem(presets.PRESETS, "minstd", presets.PRESETS["minstd0"])
    assert_fails("lcg", "other outputs for minstd")


@release
def test_a_mass_that_is_one_percent_off_fails(only, monkeypatch):
    only("vmc")
    well = mc.vmc.system("linear-well")
    heavier = dataclasses.replace(well, hamiltonian=dataclasses.replace(well.hamiltonian, mass=0.505))
    monkeypatch.setattr(mc.vmc, "system", lambda name: heavier)
    assert_fails("vmc", "E 2.74")


@release
def test_the_right_energy_with_a_wrong_gradient_fails(only, monkeypatch):
    only("vmc")
    right = mc.vmc.run

    def without_its_factor_of_two(*arguments):
        run = right(*arguments)
        return dataclasses.replace(run, gradient={"k": run.gradient["k"] / 2})

    monkeypatch.setattr(mc.vmc, "run", without_its_factor_of_two)
    assert_fails("vmc", "E 2.76", "dE/dk 0.7")


@release
def test_products_in_tensorfloat32_fail(only, monkeypatch):
    """It is the milder of the two defaults. A CPU ignores a precision, so the factors are rounded here."""
    only("precision")
    right = mc.mcmc.random_walk

    def apply_as_a_gpu(equation, inputs):
        if equation.primitive.name == "dot_general":
            inputs = [jax.lax.reduce_precision(factor, exponent_bits=8, mantissa_bits=10) for factor in inputs]
        return apply_equation(equation, *inputs)

    def coarsely(function):
        return lambda x: walk(jax.make_jaxpr(function)(x), [x], apply_as_a_gpu, lambda array: array)[0]

    monkeypatch.setattr(mc.mcmc, "random_walk", lambda log_density, step: right(coarsely(log_density), step))
    assert_fails("precision", "e-04 from float64")


@release
def test_a_checkpoint_with_a_flipped_row_fails(only, monkeypatch):
    only("resume")
    right = lattices.simulate

    def damaging(n_sweeps, checkpoint=None):
        if checkpoint and checkpoint.exists():
            with np.load(checkpoint) as archive:
                entries = dict(archive)
            next(words for name, words in entries.items() if name.startswith("state")).flat[:16] ^= 0xFFFFFFFF
            with checkpoint.open("wb") as file:
                np.savez(file, **entries)
        return right(n_sweeps, checkpoint=checkpoint)

    monkeypatch.setattr(lattices, "simulate", damaging)
    assert_fails("resume", "spins differ")


@release
def test_the_layout_of_an_accelerator_passes(only, monkeypatch):
    only("ising", "resume")
    monkeypatch.setattr(Workers, "on_cpu", False)
    assert command("check --json").json["passed"]


@release
@pytest.mark.parametrize(("slip", "passes"), [(1e-5, True), (1e-3, False)])
def test_the_ising_state_forgives_the_rounding_of_an_exponential_and_no_more(only, monkeypatch, slip, passes):
    only("ising")

    def inexact(update, cost):
        return probabilities.flip_probability(update, cost) * (1 + slip * (cost > 0))

    monkeypatch.setattr("jaxmc.ising.packed.chains.flip_probability", inexact)
    jax.clear_caches()
    try:
        if passes:
            assert command("check --json").json["passed"]
        else:
            assert_fails("ising", "differ from a replay")
    finally:
        jax.clear_caches()
