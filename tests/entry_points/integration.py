import jax
import jax.numpy as jnp

import jaxmc as mc

BOX = [(0, 1), (0, jnp.inf)]


def f(x):
    return {"a": jnp.exp(-jnp.sum(x)), "b": x < 0.5}


def describe(key):
    x = jax.random.normal(key, (64, 2))
    each = mc.stats.covariance, mc.stats.correlation, mc.stats.skewness, mc.stats.running_mean, mc.stats.batch_means
    return [statistic(x) for statistic in each], mc.stats.cumulant(x, 4)


def gradient(key):
    def value(a):
        return mc.integrate(key, lambda x: jnp.sin(a * x[0]), [(0, a)], n=512).value

    return jax.grad(value)(1.0)


CALLS = {
    "plain": lambda key: mc.integrate(key, f, BOX, n=512, antithetic=True, control=(lambda x: jnp.exp(-x[1]), 1)),
    "sobol": lambda key: mc.integrate(key, f, BOX, n=512, method="sobol", rtol=0.1),
    "halton": lambda key: mc.integrate(key, jnp.sum, [(0, 1)] * 20, n=512, method="halton"),
    "vegas": lambda key: mc.integrate(key, f, BOX, n=4096, method="vegas"),
    "gradient": gradient,
    "expect": lambda key: mc.expect(key, jnp.exp, jax.random.normal, n=512, antithetic=jnp.negative),
    "importance": lambda key: mc.integration.importance(
        key, jnp.sin, mc.sample.exponential, jnp.negative, n=512, method="halton"
    ),
    "self_normalized": lambda key: mc.integration.self_normalized(
        key, f, lambda k: mc.sample.normal(k, (2,)), jnp.sum, n=512
    ),
    "ratio_chain": lambda key: mc.integration.ratio_chain(key, [jnp.negative, jnp.cos], [mc.sample.uniform], n=512),
    "sobol_points": lambda key: mc.rng.sobol(key, n_dimensions=3).points(n_points=8),
    "halton_points": lambda key: mc.rng.halton(key, n_dimensions=3).points(n_points=8),
    "describe": describe,
}
