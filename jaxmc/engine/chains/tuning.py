"""Tunes one step size for all the chains of a point.

A size of its own would depend on where each chain had been, and a million chains would show that as a bias.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxmc.engine.chains.layout import Layout
from jaxmc.engine.chains.rounds import TUNING_CHAINS, TUNING_GRAIN

# The log-odds of acceptance fall by 1 to 3 for each e-fold of the step, so this gain never overshoots for long.
_GAIN = 0.6
_LARGEST_CHANGE = 2.0


@functools.partial(jax.jit, static_argnums=0)
def retune(
    layout: Layout, step_size: jax.Array, scores: jax.Array, target: float, length: int, done: float
) -> jax.Array:
    """The step size after a round of `length` steps, which ended the fraction `done` of the warm-up."""
    dtype = step_size.dtype
    n_chains = min(layout.n_chains, TUNING_CHAINS)
    total_scores = layout.per_point(scores).sum(1, dtype=np.int32)
    acceptance = total_scores.astype(dtype) / (n_chains * TUNING_GRAIN)
    n_moves = jnp.asarray(length).astype(dtype) * n_chains
    target_acceptance = jnp.asarray(target).astype(dtype)
    progress = jnp.asarray(done).astype(dtype)
    smoothed = (acceptance * n_moves + target_acceptance) / (n_moves + 1)
    # Later rounds average out the noise, and the last tenth lets the chains settle at the final size.
    gain = jnp.where(progress > 0.9, 0, _GAIN / jnp.maximum(1, 1 + 10 * (progress - 0.6)))
    miss = logit(jnp.clip(smoothed, 1e-6, 1 - 1e-6)) - logit(target_acceptance)
    return step_size * jnp.exp(jnp.clip(gain * miss, -_LARGEST_CHANGE, _LARGEST_CHANGE))
