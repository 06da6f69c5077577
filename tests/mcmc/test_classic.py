import math

import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import ignoring_flags
from tests.sample.checks import c_uniforms

KERNEL = mc.mcmc.random_walk(lambda x: -(x @ x) / 2, 1.5, target_acceptance=None)
START = np.zeros((5, 2), np.float32)


def test_metropolis_equals_a_plain_loop():
    u, paths = c_uniforms(7).__next__, []
    for x in START:
        for _ in range(10 + 30):
            proposal = x + 1.5 * (2 * np.array([u(), u()]) - 1)
            x = proposal if u() < math.exp((x @ x - proposal @ proposal) / 2) else x
            paths.append(x)
    expected = np.reshape(paths, (5, 40, 2))[:, 10:]
    with ignoring_flags():
        run = mc.mcmc.run(mc.rng.lcg("minstd0", seed=7), KERNEL, START, n_steps=30, n_warmup=10, thin=1)
    np.testing.assert_allclose(run.samples, expected, atol=1e-5)
    np.testing.assert_allclose(run.estimates.value, expected.mean((0, 1)), atol=1e-5)
    np.testing.assert_allclose(run.state.log_density, -(expected[:, -1] ** 2).sum(1) / 2, atol=1e-4)


def test_refusals():
    generator = mc.rng.lcg("randu")
    with pytest.raises(ValueError, match=r"n_steps asks for .* period"):
        mc.mcmc.run(generator, KERNEL, START, n_steps=10**8)
    with pytest.raises(ValueError, match="n_warmup is 'auto'"):
        mc.mcmc.run(generator, KERNEL, START, n_warmup="auto")
    with pytest.raises(ValueError, match="needs JAX keys"):
        mc.mcmc.run(generator, mc.mcmc.Kernel(KERNEL.init, KERNEL.step), START)
