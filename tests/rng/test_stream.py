import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

import jaxmc as mc
from jaxmc.rng.floats import to_symmetric, to_uniform
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import open_stream, word_shape
from jaxmc.rng.threefry import threefry
from tests.helpers import jit_once

words = st.integers(0, 2**32 - 1).map(np.uint32)
EXTREMES = np.array([0, 1, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1], np.uint32)


@pytest.mark.parametrize(("rounds", "answer"), [(20, (0xC4923A9C, 0x483DF7A0)), (13, (0xBA3E4725, 0xF27D669E))])
def test_known_answers_of_random123(rounds, answer):
    key = np.array([0x13198A2E, 0x03707344], np.uint32)
    assert tuple(map(int, threefry(key, np.uint32(0x243F6A88), np.uint32(0x85A308D3), rounds=rounds))) == answer


@given(words, words, words, words)
def test_twenty_rounds_equal_jax_own_threefry(k0, k1, x0, x1):
    key = np.array([k0, k1])
    np.testing.assert_array_equal(threefry(key, x0, x1, rounds=20), threefry_2x32(key, np.array([x0, x1])))


def test_typed_and_legacy_keys_give_one_stream_and_other_kinds_work():
    typed, legacy = (open_stream(make(7)).words for make in (jax.random.key, jax.random.PRNGKey))
    np.testing.assert_array_equal(typed, legacy)
    others = {tuple(open_stream(jax.random.key(seed, impl="rbg")).words.tolist()) for seed in range(3)}
    assert len(others) == 3


def test_seeds_that_differ_only_above_32_bits_differ():
    streams = {tuple(open_stream(mc.rng.key(seed)).words.tolist()) for seed in (1, 2**32 + 1, 2**63 + 1, -1)}
    assert len(streams) == 4
    np.testing.assert_array_equal(jax.random.key_data(mc.rng.key(5)), jax.random.key_data(jax.random.key(5)))


def test_step_counter_does_not_wrap_at_32_bits():
    stream = open_stream(jax.random.key(0))
    assert stream.branch(5, 0).words.tolist() != stream.branch(5, 1).words.tolist()


@pytest.mark.parametrize("bad", [0, 1.5, np.zeros(3, np.uint32), jax.random.split(jax.random.key(0))])
def test_what_is_not_one_key_is_refused(bad):
    with pytest.raises(TypeError, match="pass one key"):
        open_stream(bad)


@pytest.mark.parametrize("seed", [2**64, 1.5, "1"])
def test_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="seed is"):
        mc.rng.key(seed)


def test_fill_gives_consecutive_draws_whatever_the_block():
    stream, chains = open_stream(jax.random.key(0)), jnp.arange(6, dtype=np.uint32)
    table, single = jit_once(lambda: stream.fill(chains, (word_shape(3), word_shape())))()
    later = jit_once(lambda: stream.draws(chains[2:], 4))()
    np.testing.assert_array_equal(np.vstack([table, single])[:, 2:], later)


def test_words_are_uniform_and_unrelated_across_chains_draws_and_steps():
    @jax.jit
    def uniforms(key):
        stream, chains = open_stream(key), jnp.arange(2**17, dtype=np.uint32)
        drawn = [word for step in (0, 1) for word in stream.branch(step).draws(chains, 3)]
        return to_uniform(jnp.stack(drawn), np.float32)

    u = np.asarray(uniforms(jax.random.key(0)), float)
    assert scipy.stats.kstest(u.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(np.vstack([u[:, 1:], u[:, :-1]])) - np.eye(12)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(2**17)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_extreme_words_stay_inside_the_open_interval(dtype):
    with jax.enable_x64(dtype == "float64"):
        u, z = jax.jit(lambda w: (to_uniform(w, dtype), to_normal(w, dtype)))(EXTREMES)
        u = np.asarray(u, float)
    assert ((u > 0) & (u < 1)).all()
    assert np.isfinite(np.asarray(z, float)).all()


@given(words)
def test_symmetric_steps_are_exactly_symmetric(word):
    forth, back = jax.jit(to_symmetric, static_argnums=1)(np.array([word, ~word]), np.float32).tolist()
    assert forth == -back
    assert 0 < abs(forth) < 1
