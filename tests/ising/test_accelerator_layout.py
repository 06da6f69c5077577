"""Every kind of Ising job in the form that it takes on a GPU or a TPU: the CPU's spins, and the exact answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.engine.runtime.sizing import sizing
from jaxmc.graphs.sums import sum_by_label
from jaxmc.ising import Lattice, exact, simulate
from tests.helpers import assert_within, ignoring_flags
from tests.ising.boltzmann import FRUSTRATED
from tests.ising.test_glasses import LATTICE, enumerate_samples

KEY = jax.random.key(0)
# Neither length is a whole number of chunks, and the chains do not fill their words.
SIZES = {"n_chains": 100, "n_warmup": 200, "n_sweeps": 1000}


@pytest.fixture
def on_both(accelerator_layout):
    """Runs a job in both layouts, and returns the accelerator's run if they agree."""

    def on_both(*arguments, **settings):
        run = functools.partial(simulate, KEY, *arguments, **SIZES | settings)
        with ignoring_flags():
            on_cpu = run()
            accelerator_layout()
            on_accelerator = run()
        np.testing.assert_array_equal(on_accelerator.state, on_cpu.state)
        for name, estimate in on_accelerator.estimates.items():
            np.testing.assert_allclose(estimate.value, on_cpu.estimates[name].value, rtol=1e-3, atol=1e-5)
        return on_accelerator

    return on_both


@pytest.mark.release
@pytest.mark.parametrize(
    ("system", "settings"),
    [
        pytest.param((4, 4), {"field": [0.0, 0.3], "measure_every": 3}, id="square, with and without a field"),
        pytest.param((3, 5), {"update": "heat-bath", "tempering": True}, id="odd, tempered"),
        pytest.param(Lattice((3, 4), boundary="open"), {}, id="open"),
        pytest.param(FRUSTRATED, {"update": "random-site"}, id="graph"),
        pytest.param(FRUSTRATED, {"update": "swendsen-wang"}, id="swendsen-wang"),
        pytest.param((4, 4), {"update": "wolff", "field": 0.1}, id="wolff"),
    ],
)
def test_small_systems_match_enumeration(on_both, system, settings):
    run = on_both(system, [2.5, 3.0], **settings)
    for point, (temperature, field) in enumerate(zip(run.temperature, run.field, strict=True)):
        truths = exact.enumeration(system, temperature, field=field)
        for name in ("energy", "specific_heat", "abs_magnetization"):
            assert_within(run.estimates[name][point], truths[name])


@pytest.mark.release
def test_a_tempered_glass_matches_enumeration_of_its_own_samples(on_both):
    ladder = [1.4, 2.2]
    run = on_both(LATTICE, ladder, disorder="bimodal", tempering=True)
    for rung, temperature in enumerate(ladder):
        # For these very samples only thermal noise is left, which is a fraction of the error.
        truth = enumerate_samples(run.disorder, temperature)["energy"].mean()
        assert_within(run.estimates["energy"][rung], truth, 1.0)


@pytest.mark.release
def test_one_lattice_in_slabs_matches_kaufman(on_both):
    shape = (128, 12)
    run = on_both(shape, 3.0, n_chains=1, n_sweeps=2000, start="hot")
    assert_within(run.estimates["energy"], exact.kaufman(shape, 3.0)["energy"])


def test_rounds_are_short_where_a_sweep_has_many_launches(accelerator_layout):
    accelerator_layout()
    with sizing() as size:
        simulate(KEY, (40, 40), 2.5, n_chains=1, update="random-site")
    # Each of the 1,600 attempts is at least one launch of 5 microseconds.
    assert size.steps_in_round * 1600 * 5e-6 < 2


@pytest.mark.parametrize(("platform", "has_branch"), [("cpu", True), ("cuda", False)])
def test_the_branch_in_a_callers_own_sweep_is_hidden_from_xla_only_on_a_cpu(platform, has_branch):
    traced = jax.jit(functools.partial(mc.ising.sweep, lattice=FRUSTRATED)).trace(KEY, np.ones(6, np.int8), 2.0)
    assert ("optimization_barrier" in traced.lower(lowering_platforms=(platform,)).as_text()) == has_branch


def test_sums_by_label_are_precise_and_the_same_in_any_order():
    generator = np.random.default_rng(0)
    labels = generator.integers(4, size=5000)
    values = np.float32(generator.normal(size=5000) * np.array([1e-25, 1.0, 1e25, 0.0])[labels])
    add = jax.jit(functools.partial(sum_by_label, n_labels=5, most_terms=5000))
    sums = add(values, labels)
    np.testing.assert_allclose(sums, np.bincount(labels, values, 5), rtol=1e-6)
    np.testing.assert_array_equal(add(values[::-1], labels[::-1]), sums)
    assert add(jnp.ones(5000), np.zeros_like(labels))[0] == 5000
