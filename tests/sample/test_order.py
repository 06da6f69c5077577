"""With a classic generator, each sampler equals the plain loop that the manual describes."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

import jaxmc as mc
from jaxmc import sample
from tests.sample.checks import c_uniforms

SEED, SIZE = 12345, 60


def box_muller(u):
    radius, angle = math.sqrt(-2 * math.log(u())), 2 * math.pi * u()
    return radius * math.cos(angle), radius * math.sin(angle)


def polar(u):
    while True:
        x, y = 2 * u() - 1, 2 * u() - 1
        if (s := x * x + y * y) < 1:
            return x * math.sqrt(-2 * math.log(s) / s), y * math.sqrt(-2 * math.log(s) / s)


def in_sphere(u):
    x = ndtri([u(), u(), u()])
    return x / np.linalg.norm(x) * u() ** (1 / 3)


def gamma(u, alpha=0.5):
    d = alpha + 1 - 1 / 3
    while True:
        z, test, boost = ndtri(u()), u(), u()
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(test) < z * z / 2 + d - d * v + d * math.log(v):
            return d * v * boost ** (1 / alpha)


def rejected(u):
    while True:
        x = -math.log(u()) * (1 if u() < 0.5 else -1)
        if u() * math.exp(0.5 - abs(x)) < math.exp(-x * x / 2):
            return x


def reject(key):
    def laplace(key):
        return sample.exponential(key) * (2 * sample.bernoulli(key, 0.5) - 1)

    return sample.rejection(key, lambda x: jnp.exp(-x * x / 2), laplace, lambda x: jnp.exp(0.5 - abs(x)), SIZE).samples


def mix(key):
    return sample.superposition(key, [1, 2], [sample.uniform, lambda key: sample.normal(key, method="polar")], SIZE)


@pytest.mark.parametrize(
    ("draw", "loop"),
    [
        (lambda key: sample.exponential(key, (6, 10), rate=2), lambda u: -math.log(u()) / 2),
        (lambda key: sample.normal(key, 2 * SIZE, method="box-muller"), box_muller),
        (lambda key: sample.normal(key, 2 * SIZE, method="polar"), polar),
        (lambda key: sample.in_sphere(key, 3, SIZE), in_sphere),
        (lambda key: sample.gamma(key, 0.5, SIZE), gamma),
        (lambda key: sample.categorical(key, [1, 0, 3], SIZE), lambda u: 0 if u() < 0.25 else 2),
        (reject, rejected),
        (mix, lambda u: u() if u() < 1 / 3 else polar(u)[0]),
    ],
)
def test_same_as_a_loop(draw, loop):
    u = c_uniforms(SEED).__next__
    expected = np.ravel([loop(u) for _ in range(SIZE)])
    np.testing.assert_allclose(np.ravel(draw(mc.rng.lcg("minstd0", seed=SEED))), expected, rtol=2e-5, atol=2e-6)


def test_rejection_stops_at_the_end_of_the_period():
    generator = mc.rng.lcg(multiplier=21, increment=1, modulus=1000)
    with pytest.raises(ValueError, match="500 trials that the generator's period allows"):
        sample.rejection_in_box(generator, lambda x: x, (0, 1), 1.0, 400)


def test_randu_does_visible_damage():
    def mean_mode(key):
        u = np.asarray(sample.uniform(key, (3000, 3)), float)
        return np.cos(2 * np.pi * u @ [9, -6, 1]).mean()

    assert mean_mode(mc.rng.lcg("randu")) > 0.99
    assert abs(mean_mode(mc.rng.key(0))) < 4 * (0.5 / 3000) ** 0.5
