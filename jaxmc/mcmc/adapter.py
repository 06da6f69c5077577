"""Lets a BlackJAX sampler run on the driver. BlackJAX itself is never imported."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.precision import full_precision
from jaxmc._core.tree import PyTree, as_inexact, default_float
from jaxmc.engine.chains.job import Move
from jaxmc.mcmc.kernel import Kernel, check_tuning


class AdaptedState(NamedTuple):
    inner: Any
    step_size: Any

    @property
    def position(self) -> PyTree:
        return self.inner.position

    @property
    def log_density(self) -> jax.Array:
        return self.inner.logdensity


def from_blackjax(algorithm: Any, step_size: Any = 0.1, *, target_acceptance: float | None = 0.8) -> Kernel:
    """A kernel that takes exactly the steps of a BlackJAX sampler, such as HMC or NUTS.

    A divergent transition after warm-up flags the result as ``non_finite``; a smaller step usually cures it.

    Args:
        algorithm: A sampler such as ``blackjax.nuts(...)``, which is used as it is, or a function from a step size
            to one, whose step size `run` tunes.
        step_size: The first step size of such a function.
        target_acceptance: What to tune it towards; None keeps it as given.

    >>> import blackjax
    >>> kernel = mc.mcmc.from_blackjax(lambda size: blackjax.hmc(lambda x: -x @ x / 2, size, jnp.ones(2), 5))
    >>> kernel.init(jnp.zeros(2)).position.shape
    (2,)
    """
    check_tuning(step_size, target_acceptance)
    tunable = not hasattr(algorithm, "step")
    if tunable and not callable(algorithm):
        raise TypeError(f"algorithm is {algorithm!r}; pass a BlackJAX sampler, or a function from a step size to one")

    def sampler(size: jax.Array | None) -> Any:
        return algorithm(size) if tunable else algorithm

    @full_precision()
    def init(position: PyTree) -> AdaptedState:
        size = jnp.asarray(step_size, default_float()) if tunable else None
        return AdaptedState(sampler(size).init(jax.tree.map(as_inexact, position)), size)

    @full_precision()
    def step(key: jax.Array, state: AdaptedState) -> tuple[AdaptedState, Move]:
        inner, info = sampler(state.step_size).step(key, state.inner)
        invalid = getattr(info, "is_divergent", False) | ~jnp.isfinite(inner.logdensity)
        return state._replace(inner=inner), Move(getattr(info, "acceptance_rate", None), invalid)

    return Kernel(init, step, target_acceptance if tunable else None)
