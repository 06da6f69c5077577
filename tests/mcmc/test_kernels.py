import functools

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_beyond, assert_within

KEY = jax.random.key(0)
N_CHAINS = 1001


def skewed_pair(x):
    """A normal of width 2 and mean 1, and a gamma of shape 3 behind a wall."""
    return -((x["a"] - 1) ** 2) / 8 + jnp.sum(jnp.where(x["b"] > 0, 2 * jnp.log(x["b"]) - x["b"], -jnp.inf))


@pytest.mark.parametrize(
    "make",
    [
        mc.mcmc.random_walk,
        functools.partial(mc.mcmc.random_walk, proposal="normal", one_at_a_time=True, target_acceptance=0.3),
        mc.mcmc.mala,
    ],
    ids=["uniform", "normal-one-at-a-time", "mala"],
)
def test_kernels_sample_a_pytree_and_reach_their_acceptance(make):
    kernel = make(skewed_pair, 1e-3)
    start = {"a": np.zeros(N_CHAINS, np.float32), "b": np.full((N_CHAINS, 2), 1e-4, np.float32)}
    run = mc.mcmc.run(
        KEY, kernel, start, n_steps=2000, n_warmup=1000, observe=lambda x: jnp.append(x["b"], x["a"]) ** 2
    )
    assert_within(run.estimates, [12, 12, 5], most_error=0.06)
    assert float(run.acceptance) == pytest.approx(kernel.target_acceptance, abs=0.02)


class TestAlone(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_step_works_under_vmap_and_scan(self):
        kernel = mc.mcmc.random_walk(lambda x: -(x**2) / 2, 2.0)

        def chain(key):
            return jax.lax.scan(lambda s, k: kernel.step(k, s), kernel.init(0), jax.random.split(key, 60))[0].position

        x = np.asarray(self.variant(jax.vmap(chain))(jax.random.split(KEY, 20_000)))
        assert abs(x.var() - 1) < 4 * np.sqrt(2 / 20_000)


def test_an_asymmetric_proposal_needs_the_hastings_ratio():
    def mean_with(log_proposal):
        kernel = mc.mcmc.metropolis_hastings(
            lambda x: 2 * jnp.log(x) - x, lambda key, x: x * jnp.exp(jax.random.normal(key)), log_proposal
        )
        return mc.mcmc.run(KEY, kernel, np.ones(N_CHAINS, np.float32)).estimates

    assert_within(mean_with(lambda new, old: -jnp.log(new) - jnp.log(new / old) ** 2 / 2), 3)
    assert_beyond(mean_with(None), 3)


def test_integer_positions_stay_integers():
    weights = jnp.log(np.array([1.0, 2.0, 3.0, 4.0]))
    kernel = mc.mcmc.metropolis_hastings(lambda i: weights[i], lambda key, i: jax.random.randint(key, (), 0, 4), None)
    run = mc.mcmc.run(KEY, kernel, np.zeros(N_CHAINS, int), observe=lambda i: i == 3)
    assert_within(run.estimates, 0.4)
    assert run.state.position.dtype == np.int32


def test_adapter_takes_the_steps_of_blackjax():
    sampler = blackjax.hmc(lambda x: -x @ x / 2, 0.3, jnp.ones(2), 4)
    kernel, x = mc.mcmc.from_blackjax(sampler), jnp.array([1.0, -2.0])
    ours, our_info = jax.jit(lambda: kernel.step(KEY, kernel.init(x)))()
    theirs, their_info = jax.jit(lambda: sampler.step(KEY, sampler.init(x)))()
    np.testing.assert_array_equal(ours.position, theirs.position)
    assert our_info.accepted == their_info.acceptance_rate
    assert not np.array_equal(ours.position, x)


def test_nuts_runs_and_is_tuned_on_the_driver():
    widths = np.array([1.0, 2.0], np.float32)
    kernel = mc.mcmc.from_blackjax(
        lambda size: blackjax.nuts(lambda x: -jnp.sum((x / widths) ** 2) / 2, size, jnp.ones(2), max_num_doublings=4)
    )
    run = mc.mcmc.run(KEY, kernel, np.ones((100, 2), np.float32), n_steps=400, n_warmup=200, observe=jnp.square)
    assert_within(run.estimates, widths**2)
    assert float(run.acceptance) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.mcmc.random_walk(jnp.sum, 0.0), "step_size is 0"),
        (lambda: mc.mcmc.random_walk(jnp.sum, proposal="norml"), "did you mean 'normal'"),
        (lambda: mc.mcmc.mala(jnp.sum, target_acceptance=50), "target_acceptance is 50"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(lambda x: -x), np.ones((4, 3))), r"returned shape \(3,\)"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), np.ones((0, 3))), "at least one chain"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), 1.0), "positions has shape"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), np.ones(4), n_steps=0), "n_steps is 0"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), np.ones(4), n_warmup="aut"), "n_warmup is 'aut'"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), np.ones(4), n_steps=1e12, thin=1), "thin is 1.*GB"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), np.ones(4), progres=True), "mean 'progress'"),
        (lambda: mc.mcmc.run(KEY, jnp.sum, np.ones(4)), "kernel is .* init and step"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.Kernel(abs, lambda key, x: x), np.ones(4)), r"return \(state, info\)"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.Kernel(abs, lambda key, x: (x > 0, None)), np.ones(4)), "what init did"),
        (lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(jnp.sum), {"a": np.ones(4), "b": np.ones(3)}), "same leading"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
