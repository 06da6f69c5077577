"""Chains in the form that they take on a GPU or a TPU, run here, against the same truths as on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc._core.loops import repeat, repeat_while, tracing_for
from jaxmc.engine.chains.fit import Fit
from jaxmc.engine.chains.widths import find_widths
from jaxmc.engine.runtime.watch import Watch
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
def test_trying_every_shift_finds_the_widths_of_a_search():
    def log_density(x):
        return jnp.where(x[3] > 0, jnp.cos(x[2]) - (x[0] / 1e-20) ** 2 - (x[1] / 1e20) ** 2 - x[3], -jnp.inf)

    positions = np.float32([[0, 1e-20], [0, 1e20], [0, 2], [1, 3], [0, 5]])
    searched, abreast, in_turns = (
        jax.jit(find_widths, static_argnums=(0, 2))(log_density, positions, n) for n in (0, 2**12, 40)
    )
    assert np.isnan(searched).tolist() == [False, False, False, False, True]
    np.testing.assert_allclose([abreast, in_turns], [searched, searched], rtol=1e-4)


@pytest.mark.release
def test_pieces_tune_as_a_cpu_does_and_resume_and_share_their_programs_with_long_runs(monkeypatch, tmp_path):
    """Rounds of warm-up take two pieces, the second of which undoes most of its steps."""
    monkeypatch.setattr(Fit, "longest_round", 128)
    settings = {"n_warmup": 600, "n_steps": 300, "thin": 100}
    found = run_well(**settings)
    with counting_compilations() as compiled:
        run_well(**settings | {"n_warmup": 5000})
    assert not compiled

    def save_and_stop(watch, done, total, snapshot):
        watch.save(snapshot)
        stops.append(done)
        raise KeyboardInterrupt

    stops = []
    with monkeypatch.context() as patch:
        patch.setattr(Watch, "tick", save_and_stop)
        for _ in range(6):
            with pytest.raises(KeyboardInterrupt):
                run_well(checkpoint=tmp_path / "run.ckpt", **settings)
    assert np.diff(stops).max() < 2 * 128
    assert stops[0] < 600 < stops[-1] < 900
    resumed = run_well(checkpoint=tmp_path / "run.ckpt", **settings)
    np.testing.assert_array_equal(resumed.samples, found.samples)
    assert resumed.estimates.value == found.estimates.value

    monkeypatch.undo()
    expected = run_well(**settings)
    np.testing.assert_allclose(found.state.step_size, expected.state.step_size, rtol=1e-4)
    assert np.isclose(found.samples, expected.samples, atol=1e-4).mean() > 0.99
    assert float(found.acceptance) == pytest.approx(float(expected.acceptance), abs=1e-4)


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
