"""Users' kernels that declare their noise, and the tuning of step sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxmc as mc
from tests.engine.models import KEY, STARTS, run_well
from tests.helpers import assert_beyond, assert_within


class Particle(NamedTuple):
    position: Any
    step_size: Any


def barker(balance=1.0, **tuning):
    """Barker's rule on the standard normal. Any `balance` but 1 samples another width."""

    def step(noise, state):
        proposal = state.position + state.step_size * noise.normal
        accepted = noise.uniform < jax.nn.sigmoid(balance * (state.position**2 - proposal**2) / 2)
        return state._replace(position=jnp.where(accepted, proposal, state.position)), {"accepted": accepted}

    return mc.mcmc.from_noise(lambda x: Particle(x, 0.01), step, uniform=(), normal=(), **tuning)


def test_a_kernel_of_declared_noise_is_tuned_and_samples_its_law():
    right, wrong = (
        mc.mcmc.run(KEY, barker(balance, target_acceptance=0.3), STARTS, observe=jnp.square) for balance in (1.0, 1.05)
    )
    assert_within(right.estimates, 1, most_error=0.005)
    assert_beyond(wrong.estimates, 1)
    assert float(right.acceptance) == pytest.approx(0.3, abs=0.01)


def test_declared_noise_is_independent_and_an_untuned_state_is_the_kernels_own():
    def step(noise, state):
        drawn = jnp.concatenate([noise.uniform.ravel(), noise.normal])
        return Particle(drawn, state.step_size + 1), None

    kernel = mc.mcmc.from_noise(lambda x: Particle(x, 0.0), step, uniform=(2, 1), normal=3)
    run = mc.mcmc.run(KEY, kernel, np.zeros((256, 5), np.float32), n_steps=64, n_warmup=64, thin=1)
    assert np.all(run.state.step_size == 128)
    samples = np.asarray(run.samples)
    uniforms = np.concatenate([samples[..., :2], scipy.stats.norm.cdf(samples[..., 2:])], -1)
    assert scipy.stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-4
    pairs_of_steps = uniforms.reshape(-1, 10)
    assert abs(np.corrcoef(pairs_of_steps.T) - np.eye(10)).max() < 4 / np.sqrt(len(pairs_of_steps))
    alone, _ = jax.jit(kernel.step)(KEY, kernel.init(np.zeros(5, np.float32)))
    assert len(set(alone.position.tolist())) == 5


@pytest.mark.parametrize("first_step", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("target", [0.2, 0.5, 0.8])
def test_tuning_reaches_the_step_that_quadrature_predicts(first_step, target):
    run = run_well(tuning={"step_size": first_step, "target_acceptance": target}, n_warmup=2000, n_steps=1000)
    x = (np.arange(1500)[:, None] + 0.5) / 100
    proposals = x + float(run.state.step_size[0]) * np.linspace(-1, 1, 1001)
    density, proposed = (np.where(y > 0, y**2 * np.exp(-2 * abs(y)), 0) for y in (x, proposals))
    acceptance = np.minimum(density, proposed).mean(1).sum() / density.sum()
    # 10^6 moves measure an acceptance to about 0.0006.
    assert float(run.acceptance) == pytest.approx(acceptance, abs=0.003)
    assert acceptance == pytest.approx(target, abs=0.01)
    assert_within(run.estimates, 2.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.mcmc.from_noise(abs, max), "uniform and normal are both None"),
        (lambda: mc.mcmc.from_noise(abs, max, normal=(2, 0.5)), "normal is 0.5"),
        (lambda: mc.mcmc.from_noise(abs, 3, normal=()), "step is 3; pass a function"),
        (lambda: mc.mcmc.from_noise(abs, max, normal=(), target_acceptance=2), "target_acceptance is 2"),
        (lambda: run_plain(lambda x: x, target_acceptance=0.5), "no named tuple with a step_size"),
        (lambda: run_plain(lambda x: Particle(x, 1.0), target_acceptance=0.5), "no field 'accepted'"),
        (lambda: run_plain(lambda x: x, key=mc.rng.lcg("minstd")), "classic generator.*use mcmc.State"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def run_plain(init, key=KEY, **tuning):
    return mc.mcmc.run(key, mc.mcmc.from_noise(init, lambda noise, x: (x, None), normal=(), **tuning), STARTS)
