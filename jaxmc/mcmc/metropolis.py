"""Random-walk Metropolis."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, as_inexact
from jaxmc.mcmc import scales
from jaxmc.mcmc.kernel import (
    Info,
    Kernel,
    LogDensity,
    State,
    accept_or_reject,
    check_target,
    evaluate,
    from_words,
    once_on_cpu,
    over_a_sweep,
)
from jaxmc.rng.floats import to_symmetric
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import word_shape

_STEP_LAWS = {"uniform": to_symmetric, "normal": to_normal}


def random_walk(
    log_density: LogDensity,
    step_size: Any = 1.0,
    *,
    proposal: Literal["uniform", "normal"] = "uniform",
    one_at_a_time: bool = False,
    target_acceptance: float | None = 0.5,
) -> Kernel:
    """Metropolis with symmetric steps, on an array or a pytree of arrays.

    Args:
        log_density: The log of the unnormalised density at one position; -inf outside its support.
        step_size: The half-width of a uniform step, or the standard deviation of a normal one: one number, or
            a pytree like the position. Warm-up fits it to each coordinate.
        proposal: The law of a step.
        one_at_a_time: Make a step a sweep that moves and tests each coordinate in turn.
        target_acceptance: What `run` tunes the step size towards during warm-up; None keeps it as given.

    >>> kernel = mc.mcmc.random_walk(lambda x: -jnp.sum(x**2) / 2, proposal="normal")
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
    >>> state.position.shape
    (3,)
    """
    step_size = scales.read_step_size(step_size)
    check_target(target_acceptance)
    to_step = _STEP_LAWS[checks.choice("proposal", proposal, _STEP_LAWS)]

    def init(position: PyTree) -> State:
        position = jax.tree.map(_as_real, position)
        first_step = scales.first_step_size(step_size, position)
        return State(position, evaluate(log_density, position), first_step)

    def shift(x: jax.Array, step: jax.Array, word: jax.Array) -> jax.Array:
        return x + step.astype(x.dtype) * to_step(word, x.dtype)

    def move_all(words: PyTree, state: State) -> tuple[State, Info]:
        step_words, accept_word = words
        position = jax.tree.map(shift, state.position, scales.like(state.position, state.step_size), step_words)
        proposed = State(position, once_on_cpu(evaluate(log_density, position)), state.step_size)
        return accept_or_reject(accept_word, state, proposed)

    def move_each(words: jax.Array, state: State) -> tuple[State, Info]:
        flat, unravel = ravel_pytree(state.position)
        steps, _ = ravel_pytree(scales.like(state.position, state.step_size))

        def move_one(state: State, item: tuple[jax.Array, jax.Array]) -> tuple[State, Info]:
            index, (step_word, accept_word) = item
            position = state.position.at[index].set(shift(state.position[index], steps[index], step_word))
            proposed = State(position, evaluate(log_density, unravel(position)), state.step_size)
            return accept_or_reject(accept_word, state, proposed)

        state, info = jax.lax.scan(move_one, state._replace(position=flat), (jnp.arange(len(flat)), words))
        return state._replace(position=unravel(state.position)), over_a_sweep(info)

    def noise(state: State) -> PyTree:
        if one_at_a_time:
            return word_shape(sum(x.size for x in jax.tree.leaves(state.position)), 2)
        return jax.tree.map(lambda x: word_shape(*x.shape), state.position), word_shape()

    return from_words(init, noise, move_each if one_at_a_time else move_all, target_acceptance, density=log_density)


def _as_real(leaf: Any) -> jax.Array:
    if jnp.iscomplexobj(leaf):
        raise TypeError("positions are complex; give the real and imaginary parts as separate coordinates")
    return as_inexact(leaf)
