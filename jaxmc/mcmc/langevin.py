"""The Metropolis-adjusted Langevin algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.tree import PyTree, as_inexact
from jaxmc.mcmc import scales
from jaxmc.mcmc.kernel import (
    Info,
    Kernel,
    LogDensity,
    accept_or_reject,
    check_target,
    evaluate,
    from_words,
    once_on_cpu,
)
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import word_shape


class LangevinState(NamedTuple):
    position: PyTree
    log_density: jax.Array
    step_size: Any
    gradient: PyTree


def mala(log_density: LogDensity, step_size: Any = 0.5, *, target_acceptance: float | None = 0.574) -> Kernel:
    """Normal steps that drift up the gradient, corrected by the Hastings ratio.

    Each coordinate's drift is ``step_size**2 / 2`` times the gradient, limited to two step sizes. Without the
    limit, a chain next to a wall or a node, where the gradient diverges, would overshoot for ever.

    Args:
        log_density: The log of the unnormalised density at one position; it is differentiated.
        step_size: The standard deviation of the random part of a step: one number, or a pytree like the position.
            Warm-up fits it to each coordinate.
        target_acceptance: What `run` tunes the step size towards during warm-up; None keeps it as given.

    >>> kernel = mc.mcmc.mala(lambda x: -jnp.sum(x**2) / 2)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
    >>> bool(jnp.allclose(state.gradient, -state.position))
    True
    """
    step_size = scales.read_step_size(step_size)
    check_target(target_acceptance)

    def state_at(position: PyTree, size: PyTree) -> LangevinState:
        value, gradient = jax.value_and_grad(lambda x: evaluate(log_density, x))(position)
        return LangevinState(position, value, size, jax.tree.map(lambda g: jnp.where(jnp.isnan(g), 0, g), gradient))

    def init(position: PyTree) -> LangevinState:
        return state_at(jax.tree.map(as_inexact, position), scales.first_step_size(step_size, position))

    def sizes_of(state: LangevinState) -> PyTree:
        sizes = scales.like(state.position, state.step_size)
        return jax.tree.map(lambda size, x: size.astype(x.dtype), sizes, state.position)

    def drift(state: LangevinState) -> PyTree:
        """In units of the step size."""
        return jax.tree.map(lambda size, slope: jnp.clip(size / 2 * slope, -2, 2), sizes_of(state), state.gradient)

    def transition(words: PyTree, state: LangevinState) -> tuple[LangevinState, Info]:
        kick_words, accept_word = words
        # Repeated in each term of the sum below, their polynomial would be too long for XLA to vectorise.
        kicks = jax.tree.map(lambda x, word: once_on_cpu(to_normal(word, x.dtype)), state.position, kick_words)
        steps = jax.tree.map(jnp.add, drift(state), kicks)
        position = jax.tree.map(lambda x, size, step: x + size * step, state.position, sizes_of(state), steps)
        proposed = state_at(position, state.step_size)
        kicks_back = jax.tree.map(jnp.add, steps, drift(proposed))
        log_ratios = jax.tree.map(lambda forth, back: jnp.sum(forth**2 - back**2) / 2, kicks, kicks_back)
        return accept_or_reject(accept_word, state, proposed, sum(jax.tree.leaves(log_ratios)))

    def noise(state: LangevinState) -> PyTree:
        return jax.tree.map(lambda x: word_shape(*x.shape), state.position), word_shape()

    return from_words(init, noise, transition, target_acceptance, density=log_density)
