import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.runtime import workers
from jaxmc.rng.stream import open_stream
from tests.engine.models import KEY, STARTS, ar1, run_well, well
from tests.helpers import assert_within, counting_compilations, ignoring_flags


def assert_same_run(one, other):
    np.testing.assert_array_equal(one.state.position, other.state.position)
    np.testing.assert_allclose(one.estimates.value, other.estimates.value, rtol=1e-6)
    np.testing.assert_allclose(one.estimates.error, other.estimates.error, rtol=1e-4)


def test_result_does_not_depend_on_the_block_size():
    assert_same_run(run_well(), run_well(block_size=96))


def test_the_accelerators_way_of_running_blocks_gives_the_same_result(accelerator_layout):
    expected = run_well()
    accelerator_layout()
    assert_same_run(run_well(block_size=80), expected)


def test_jit_and_vmap_give_the_result_of_plain_calls():
    batch = jax.jit(jax.vmap(lambda k: run_well(k=k)))(jnp.array([1.0, 2.0]))
    assert_within(batch.estimates, [2.5, 4.75])
    plain = run_well(k=2.0)
    assert float(batch.estimates.value[1]) == pytest.approx(
        float(plain.estimates.value), abs=float(plain.estimates.error) / 2
    )


def test_new_keys_numbers_and_lengths_compile_nothing():
    run_well()
    key = jax.random.key(1)
    with counting_compilations() as compiled:
        run = run_well(key, 0.7, STARTS + 1, {"step_size": 3.0, "target_acceptance": 0.4}, n_steps=300, n_warmup=250)
    assert not compiled
    assert_within(run.estimates, 0.49 + 1.5 / 0.7)


@pytest.mark.filterwarnings("ignore:.*(More chains|chain dimension|ArviZ is)", "ignore::FutureWarning")
def test_kept_samples_are_the_measured_positions_and_convert_to_arviz():
    run = run_well(observe=None, n_steps=204, measure_every=2, thin=1)
    samples = np.asarray(run.samples, float)
    assert samples.shape == (1001, 102)
    assert float(run.estimates.value) == pytest.approx(samples.mean(), rel=1e-6)
    assert float(run.estimates.error) == pytest.approx(samples.mean(1).std(ddof=1) / 1001**0.5, rel=1e-4)
    assert float(run.derive(lambda mean, variance: variance).value) == pytest.approx(samples.var(), rel=1e-4)
    np.testing.assert_array_equal(samples[:, -1], run.state.position)
    posterior = run.to_arviz().posterior["x"]
    assert posterior.dims == ("chain", "draw")
    np.testing.assert_array_equal(posterior, run.samples)
    thinned = run_well(observe=None, n_steps=204, measure_every=2, thin=25)
    np.testing.assert_array_equal(thinned.samples, run.samples[:, 24::25])


def test_step_size_changes_during_warmup_only_and_a_state_carries_it_on():
    first = run_well()
    assert float(first.state.step_size[0]) > 2
    np.testing.assert_array_equal(run_well(n_steps=500).state.step_size, first.state.step_size)
    second = run_well(jax.random.key(1), positions=first.state, n_warmup=0)
    np.testing.assert_array_equal(second.state.step_size, first.state.step_size)
    assert_within(second.estimates, 2.5)
    assert float(run_well(tuning={"target_acceptance": None}, n_warmup=500).state.step_size[0]) == 1


def test_a_large_sum_after_a_matrix_product_is_compiled_correctly():
    """JAX 0.10.2 gets the last of these wrong unless its YNNPACK fusions are off."""
    x = np.random.default_rng(0).normal(size=(32_769, 3)).astype(np.float32)

    def sums(shared, index, rows):
        return rows, jax.vmap(lambda row: jnp.sum((shared @ row) ** 2))(rows)

    team = workers.Workers.find(None, traced=False).at_most(1)
    found = team.map(sums, np.eye(3, dtype=np.float32), team.split(x[None]), 1)[1][0]
    np.testing.assert_allclose(found, (x * x).sum(1), rtol=1e-5)


def test_a_large_offset_does_not_spoil_the_variance():
    run = run_well(observe=lambda x: 1e5 + x, n_steps=1000)
    assert_within(run.derive(lambda mean, variance: variance), 0.75)
    assert_within(run.estimates, 1e5 + 1.5, most_error=0.01)


def test_four_billion_accepted_moves_overflow_no_counter():
    counting = mc.mcmc.from_noise(lambda x: x, lambda noise, x: (x + 1, {"accepted": x >= 0}), uniform=())
    with ignoring_flags():
        run = mc.mcmc.run(KEY, counting, np.zeros(2**20, np.float32), n_steps=4096, n_warmup=0, measure_every=64)
    assert float(run.acceptance) == 1
    assert (np.asarray(run.state) == 4096).all()
    assert float(run.estimates.value) == 2080


def test_a_tolerance_stops_the_run_or_is_flagged():
    run = run_well(atol=0.003, n_steps=10**9)
    assert 0.003 / 1.6 < run.estimates.error <= 0.003
    assert_same_run(run, run_well(n_steps=run.n_steps))
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="tolerance_not_reached"):
        assert run_well(rtol=1e-5).n_steps == 200


def test_automatic_warmup_waits_for_slow_chains_also_under_jit():
    def run(rho):
        return mc.mcmc.run(KEY, ar1(rho), STARTS + 100, n_steps=10**6, n_warmup="auto", atol=0.01)

    quick, slow = run(0.5), run(0.995)
    assert quick.n_warmup <= 256
    assert slow.n_warmup >= 4096
    assert_within(slow.estimates, 0, most_error=0.01)
    traced = jax.jit(run)(0.995)
    assert (traced.n_warmup, traced.n_steps) == (slow.n_warmup, slow.n_steps)


def test_automatic_warmup_gives_up_with_a_flag():
    with pytest.warns(mc.stats.DoubtfulResultWarning) as caught:
        mc.mcmc.run(KEY, ar1(1 - 1e-6), STARTS + 100, n_steps=100, n_warmup="auto")
    assert any("not_equilibrated" in str(warning.message) for warning in caught)


def test_host_options_and_derivatives_are_refused_under_transformations():
    with pytest.raises(ValueError, match=r"progress is True.*under jit"):
        jax.jit(lambda: run_well(progress=True))()
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda k: mc.mcmc.run(KEY, well(k), STARTS).estimates.value)(1.0)


def test_progress_shows_in_a_terminal_only(capsys, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    run_well(progress=True)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    run_well(progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "steps/s" in err
    assert "400/400" in err


def test_a_points_stream_depends_on_its_value_and_not_its_place():
    stream = open_stream(KEY)
    one, other = (point_streams(stream, jnp.array(x)).words.tolist() for x in ([1.0, 2.0, 2.0], [3.0, 2.0, 1.0]))
    assert one[:2] == [other[2], other[1]]
    assert one[1] != one[2]
