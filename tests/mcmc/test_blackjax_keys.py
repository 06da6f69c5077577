"""BlackJAX samplers whose first state is random."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_within, ignoring_flags

KEY = jax.random.key(0)
STARTS = np.zeros((256, 2), np.float32)


def gaussian(x):
    return -x @ x / 2


def persistent(log_density):
    return mc.mcmc.from_blackjax(blackjax.ghmc(log_density, 0.7, jnp.ones(2), 0.3, 0.1))


@pytest.mark.release
def test_each_chain_gets_its_own_key_which_a_checkpoint_keeps(tmp_path):
    kernel = mc.mcmc.from_blackjax(lambda size: blackjax.dynamic_hmc(gaussian, size, jnp.ones(2)))

    def run(n_steps, **options):
        return mc.mcmc.run(KEY, kernel, STARTS, n_steps=n_steps, n_warmup=200, observe=jnp.square, **options)

    whole = run(256)
    assert_within(whole.estimates, np.ones(2))
    assert float(whole.acceptance) == pytest.approx(0.8, abs=0.04)
    assert len(np.unique(whole.state.inner.random_generator_arg.words, axis=0)) == len(STARTS)
    with ignoring_flags():
        run(128, checkpoint=tmp_path / "saved")
    np.testing.assert_array_equal(run(256, checkpoint=tmp_path / "saved").state.position, whole.state.position)


def test_alone_it_starts_as_blackjax_does():
    sampler = blackjax.ghmc(gaussian, 0.7, jnp.ones(2), 0.3, 0.1)
    key = jax.random.key(5)
    ours, theirs = jax.jit(lambda x: (persistent(gaussian).init(x, key), sampler.init(x, key)))(STARTS[0])
    np.testing.assert_array_equal(ours.inner.momentum, theirs.momentum)


@pytest.mark.release
def test_tempering_draws_a_new_momentum_for_each_state_that_it_makes():
    run = mc.mcmc.temper(KEY, persistent, gaussian, [1, 2], STARTS, observe=lambda x: {"x": x, "square": x**2})
    assert_within(run.estimates["x"], np.zeros((2, 2)), most_error=0.02)
    assert_within(run.estimates["square"], np.array([[1, 1], [2, 2]]))


def test_a_sampler_with_no_accept_step_warns_of_its_bias():
    kernel = mc.mcmc.from_blackjax(blackjax.mclmc(gaussian, 1.5, 0.3))
    with pytest.warns(UserWarning, match="no accept step.*adjusted_mclmc"):
        jax.eval_shape(lambda x: kernel.step(KEY, kernel.init(x)), STARTS[0])


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (lambda size: blackjax.mclmc(gaussian, 1.5, size), "no acceptance_rate.*target_acceptance=None"),
        (blackjax.sgld(lambda x, batch: -x), "no position and logdensity; pass a Markov chain sampler"),
    ],
)
def test_a_sampler_that_cannot_run_so_is_refused(algorithm, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mc.mcmc.run(KEY, mc.mcmc.from_blackjax(algorithm), STARTS)
