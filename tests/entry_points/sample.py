import jax.numpy as jnp

from jaxmc import sample

SHAPE = (2, 3)
ROW = [1.0, 2.0, 3.0]

CALLS = {
    "uniform": lambda key: sample.uniform(key, SHAPE, high=ROW),
    "exponential": lambda key: sample.exponential(key),
    "cauchy": lambda key: sample.cauchy(key, SHAPE, scale=ROW, dtype=jnp.float32),
    "power_law": lambda key: sample.power_law(key, ROW, SHAPE),
    "gamma": lambda key: sample.gamma(key, ROW, SHAPE, dtype=jnp.float32),
    "normal": lambda key: sample.normal(key, SHAPE, loc=ROW),
    "box_muller": lambda key: sample.normal(key, SHAPE, loc=ROW, method="box-muller"),
    "polar": lambda key: sample.normal(key, method="polar"),
    "multivariate_normal": lambda key: sample.multivariate_normal(key, ROW, jnp.eye(3), SHAPE),
    "on_sphere": lambda key: sample.on_sphere(key, 3),
    "in_sphere": lambda key: sample.in_sphere(key, 4, SHAPE, radius=ROW),
    "bernoulli": lambda key: sample.bernoulli(key, 0.5, SHAPE, dtype=bool),
    "geometric": lambda key: sample.geometric(key, 0.5, SHAPE),
    "binomial": lambda key: sample.binomial(key, jnp.arange(3), 0.5, SHAPE),
    "poisson": lambda key: sample.poisson(key, ROW, SHAPE),
    "tower": lambda key: sample.categorical(key, jnp.ones(40), SHAPE),
    "alias": lambda key: sample.categorical(key, sample.alias_table(ROW), SHAPE),
    "from_cdf": lambda key: sample.inverse_transform(key, sample.quantile_from_cdf(jnp.tanh, (0, jnp.inf)), SHAPE),
    "from_density": lambda key: sample.inverse_transform(key, sample.quantile_from_density(jnp.sin, (0, 1)), SHAPE),
    "rejection": lambda key: sample.rejection(key, jnp.sin, sample.uniform, lambda x: 1, SHAPE),
    "rejection_in_box": lambda key: sample.rejection_in_box(key, jnp.prod, [(0, 1), (0, 1)], 1),
    "rejection_from_weights": lambda key: sample.rejection_from_weights(key, ROW, SHAPE),
    "superposition": lambda key: sample.superposition(key, [1, 2], [sample.normal, lambda key: 0], SHAPE),
}
