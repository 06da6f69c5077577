"""Metropolis-Hastings with a user's proposal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.precision import full_precision
from jaxmc._core.tree import PyTree, same_shapes, shapes_of
from jaxmc.mcmc.kernel import Info, Kernel, LogDensity, State, accept_or_reject, evaluate


def metropolis_hastings(
    log_density: LogDensity,
    propose: Callable[[jax.Array, PyTree], PyTree],
    log_proposal: Callable[[PyTree, PyTree], jax.Array] | None,
) -> Kernel:
    """Metropolis-Hastings on any pytree, continuous or discrete.

    Args:
        log_density: The log of the unnormalised density at one position.
        propose: ``propose(key, position)`` draws the next position.
        log_proposal: ``log_proposal(new, old)`` is the log-density of proposing `new` from `old`, up to a
            constant. None declares the proposal symmetric.

    >>> kernel = mc.mcmc.metropolis_hastings(
    ...     lambda x: -x,
    ...     lambda key, x: x * jnp.exp(jax.random.normal(key)),
    ...     lambda new, old: -jnp.log(new) - jnp.log(new / old) ** 2 / 2,
    ... )
    >>> run = mc.mcmc.run(jax.random.key(0), kernel, jnp.ones(512), n_steps=500, n_warmup=200)
    >>> round(float(run.estimates.value), 1)
    1.0
    """

    def init(position: PyTree) -> State:
        position = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), position)
        return State(position, evaluate(log_density, position), None)

    @full_precision()
    def step(key: jax.Array, state: State) -> tuple[State, Info]:
        propose_key, accept_key = jax.random.split(key)
        old = state.position
        new = jax.tree.map(jnp.asarray, propose(propose_key, old))
        if not same_shapes(new, old):
            raise ValueError(f"propose returned {shapes_of(new)}; return the same as the position, {shapes_of(old)}")
        correction = None
        if log_proposal is not None:
            back = checks.one_number("log_proposal", log_proposal(old, new))
            forth = checks.one_number("log_proposal", log_proposal(new, old))
            correction = back - forth
        proposed = State(new, evaluate(log_density, new), None)
        return accept_or_reject(jax.random.bits(accept_key, dtype=np.uint32), state, proposed, correction)

    return Kernel(init, step)
