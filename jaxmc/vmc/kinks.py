"""The derivative of |grad log psi|^2 / 2m in parameters that may move a kink, as the biases of a ReLU network do.

With O the derivative of log psi in a parameter, it is (grad log psi / m) . grad O. Where the parameter moves a kink, O
jumps, and automatic differentiation misses the delta function in grad O. Differences of O along the drift include it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import align
from jaxmc.vmc.laplacian import Function
from jaxmc.vmc.problem import Problem

# The most that log psi changes over the shortest difference. So the longest goes only part of the way to a node.
_CHANGE = 0.05
# Central differences over 1, 2 and 3 spacings, combined as 3 D1 - 3 D2 + D3. Across a jump their errors start at the
# first order in the spacing, and this cancels the first two orders.
_SPACINGS = np.array([1, 2, 3, -1, -2, -3])
_WEIGHTS = np.array([3, -3, 1, 3, -3, 1]) / (2 * _SPACINGS)
# D3 alone has a fourteenth of the variance. An optimiser gains more from that than it loses by the bias.
_ROUGH_WEIGHTS = np.array([0, 0, 1, 0, 0, 1]) / (2 * _SPACINGS)


def kinetic_slopes(
    problem: Problem,
    part: Function,
    scores: Callable[[jax.Array], list[jax.Array]],
    x: jax.Array,
    typical: jax.Array,
    is_rough: Any,
) -> list[jax.Array]:
    """The slopes from one `part` of log psi, whose derivatives are `scores`. `typical` is a kinetic energy."""
    velocity = problem.inverse_mass(x) * jax.grad(part)(x)
    rate = 2 * (problem.squared_gradient(x) + typical)
    shift = jnp.where(rate > 0, _CHANGE * (velocity / rate), 0)
    shifted = jax.vmap(lambda spacing: scores(x + spacing * shift))(_SPACINGS.astype(x.dtype))
    weights = jnp.where(is_rough, _ROUGH_WEIGHTS.astype(x.dtype), _WEIGHTS.astype(x.dtype))

    def difference(values: jax.Array) -> jax.Array:
        return (align(weights, values) * (values - values[:1])).sum(0) * (rate / _CHANGE)

    return [difference(values) for values in shifted]
