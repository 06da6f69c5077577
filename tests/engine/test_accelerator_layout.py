"""Chains in the form that they take on a GPU or a TPU, run here, against the same truths as on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc._core.loops import repeat, repeat_while, tracing_for
from tests.engine.models import KEY, run_well
from tests.fluid.test_fluid import two_particles
from tests.helpers import assert_beyond, assert_within, counting_compilations

WELL = mc.vmc.system("linear-well", "gaussian")
ONES = np.ones(1024, np.float32)


@pytest.fixture(autouse=True)
def _as_accelerator(accelerator_layout):
    accelerator_layout()


@jax.jit
def count_in_order(n_turns, until):
    def record(count, total):
        return total * np.uint32(31) + count

    with tracing_for(accelerator=True):
        hashed = repeat(n_turns, record, np.uint32(0), prepare=lambda count: count + 1, steps_each=3, unroll=4)
        return hashed, repeat_while(lambda x: x < until, lambda x: jnp.minimum(x + 1, until), 0)


@given(st.integers(0, 200), st.integers(0, 200))
def test_chunked_loops_take_every_turn_once_and_in_order(n_turns, until):
    expected = sum(31 ** (n_turns - count) * count for count in range(1, n_turns + 1)) % 2**32
    assert list(map(int, count_in_order(n_turns, until))) == [expected, until]


@pytest.mark.release
@pytest.mark.parametrize("measure_every", [1, 3])
def test_chunks_and_their_rests_give_the_samples_of_a_cpu_and_new_lengths_compile_nothing(measure_every, monkeypatch):
    """Rounds of 128 measurements are whole chunks, and the last is not."""
    settings = {"n_warmup": 150, "measure_every": measure_every, "tuning": {"target_acceptance": None}}
    found = run_well(n_steps=1100 * measure_every, thin=100, **settings)
    with counting_compilations() as compiled:
        run_well(n_steps=1150 * measure_every, thin=100, **settings | {"n_warmup": 333})
    assert not compiled
    assert_within(found.estimates, 2.5)
    monkeypatch.undo()
    expected = run_well(n_steps=1100 * measure_every, thin=100, **settings)
    assert np.isclose(found.samples, expected.samples, atol=1e-4).mean() > 0.99


@pytest.mark.release
def test_a_scan_in_turns_and_under_jit():
    def scan(key):
        def make_kernel(width):
            return mc.mcmc.mala(lambda x: -jnp.sum((x / width) ** 2) / 2)

        start = np.zeros((300, 2), np.float32)
        run = mc.mcmc.scan(key, make_kernel, widths, start, observe=lambda _, x: x @ x, block_size=600)
        return run.estimates

    widths = np.float32([1, 2, 3, 4, 5])
    assert_within(scan(KEY), 2 * widths**2)
    assert_within(jax.jit(scan)(KEY), 2 * widths**2)


@pytest.mark.release
def test_tempering():
    run = mc.mcmc.temper(KEY, mc.mcmc.random_walk, lambda x: -(x**2) / 2, [1, 2, 4], 0 * ONES, observe=jnp.square)
    assert_within(run.estimates, [1, 2, 4])


@pytest.mark.release
def test_a_variational_energy_its_gradient_and_its_minimum():
    well = mc.vmc.system("linear-well")
    run = mc.vmc.run(KEY, well.hamiltonian, well.log_psi, {"k": 1.0}, ONES, n_steps=2000)
    assert_within(run.energy, 2.5)
    assert_within(run.gradient["k"], 0.5)
    best = mc.vmc.optimize(KEY, well.hamiltonian, well.log_psi, {"k": 1.0}, ONES)
    assert_within(best.energy, 3 * 0.75 ** (2 / 3))


@pytest.mark.release
def test_diffusion():
    result = mc.vmc.dmc(KEY, WELL.hamiltonian, WELL.log_psi, WELL.params, ONES, n_steps=8000)
    assert_within(result.energy, 2.338107, most_error=0.001)
    assert_beyond(result.energy, WELL.exact_energy(WELL.params))


@pytest.mark.release
def test_a_fluid():
    box = np.array([3.0, 3.5])
    result = mc.fluid.simulate(KEY, mc.fluid.lennard_jones(), box, 0.8, n_particles=2, n_chains=2000, n_bins=6)
    assert_within(result.energy, two_particles(box, 0.8)[0])
