"""Direct samplers. `key` is a JAX key or a classic generator; those that reject nothing also take Sobol points."""

from jaxmc.sample.alias import alias_table
from jaxmc.sample.counts import bernoulli, binomial, geometric, poisson
from jaxmc.sample.elementary import cauchy, exponential, power_law, uniform
from jaxmc.sample.envelopes import Rejection, rejection, rejection_from_weights, rejection_in_box
from jaxmc.sample.finite import categorical
from jaxmc.sample.gaussian import in_sphere, multivariate_normal, normal, on_sphere
from jaxmc.sample.inversion import inverse_transform, quantile_from_cdf
from jaxmc.sample.marsaglia_tsang import gamma
from jaxmc.sample.mixtures import superposition
from jaxmc.sample.quadrature import quantile_from_density
from jaxmc.sample.tower import tower_table

__all__ = [
    "Rejection",
    "alias_table",
    "bernoulli",
    "binomial",
    "categorical",
    "cauchy",
    "exponential",
    "gamma",
    "geometric",
    "in_sphere",
    "inverse_transform",
    "multivariate_normal",
    "normal",
    "on_sphere",
    "poisson",
    "power_law",
    "quantile_from_cdf",
    "quantile_from_density",
    "rejection",
    "rejection_from_weights",
    "rejection_in_box",
    "superposition",
    "tower_table",
    "uniform",
]
