"""Direct samplers. `key` is a JAX key or a classic generator; those that reject nothing also take Sobol points."""

from jaxmc.sample.counts import bernoulli, binomial, geometric, poisson
from jaxmc.sample.elementary import cauchy, exponential, power_law, uniform
from jaxmc.sample.gaussian import in_sphere, multivariate_normal, normal, on_sphere
from jaxmc.sample.marsaglia_tsang import gamma

__all__ = [
    "bernoulli",
    "binomial",
    "cauchy",
    "exponential",
    "gamma",
    "geometric",
    "in_sphere",
    "multivariate_normal",
    "normal",
    "on_sphere",
    "poisson",
    "power_law",
    "uniform",
]
