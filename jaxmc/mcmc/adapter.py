"""Lets a BlackJAX sampler run on the driver. BlackJAX itself is never imported."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.precision import full_precision
from jaxmc._core.text import warn
from jaxmc._core.tree import PyTree, as_inexact, default_float
from jaxmc.engine.chains.job import Move
from jaxmc.mcmc.kernel import Kernel, RandomStartKernel, check_tuning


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
    A sampler whose `init` needs a key gets one for each chain; to use the kernel alone, call ``init(position, key)``.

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

    target = target_acceptance if tunable else None

    def sampler(size: jax.Array | None) -> Any:
        return algorithm(size) if tunable else algorithm

    def first_size() -> jax.Array | None:
        return jnp.asarray(step_size, default_float()) if tunable else None

    def needs_key(position: PyTree) -> bool:
        return _needs_key(sampler(first_size()), jax.tree.map(as_inexact, position))

    @full_precision()
    def init(position: PyTree, key: jax.Array | None = None) -> AdaptedState:
        keys = [jax.random.key(0, impl="threefry2x32") if key is None else key] if needs_key(position) else []
        inner = sampler(first_size()).init(jax.tree.map(as_inexact, position), *keys)
        _check_state(inner)
        return AdaptedState(_unwrap_keys(inner), first_size())

    @full_precision()
    def step(key: jax.Array, state: AdaptedState) -> tuple[AdaptedState, Move]:
        inner, info = sampler(state.step_size).step(key, _wrap_keys(state.inner))
        accepted = getattr(info, "acceptance_rate", None)
        if accepted is None and target is not None:
            raise ValueError(
                f"algorithm reports no acceptance_rate in its {type(info).__name__}, so its step cannot be tuned; "
                "pass target_acceptance=None, or a finished sampler"
            )
        if accepted is None and hasattr(info, "energy_change"):
            warn(
                "algorithm has no accept step, so its step size biases the averages, and no flag can show it; "
                "halve the step and compare, or use blackjax.adjusted_mclmc_dynamic"
            )
        diverged = getattr(info, "is_divergent", False) | jnp.logical_not(getattr(info, "nonans", True))
        return state._replace(inner=_unwrap_keys(inner)), Move(accepted, diverged | ~jnp.isfinite(inner.logdensity))

    return RandomStartKernel(init, step, target, needs_key=needs_key, init_with_key=init)


def _needs_key(sampler: Any, position: PyTree) -> bool:
    """Every `init` of BlackJAX takes a key. One that needs it fails without, or leaves a hole in its state."""

    def layout(*keys: jax.Array) -> Any:
        return jax.tree.structure(jax.eval_shape(lambda: sampler.init(position, *keys)))

    try:
        inspect.signature(sampler.init).bind(position, None)
    except TypeError:
        return False
    with_key = layout(jax.random.key(0, impl="threefry2x32"))
    try:
        return layout() != with_key
    except (TypeError, ValueError, AttributeError):
        return True


def _check_state(state: Any) -> None:
    if not (hasattr(state, "position") and hasattr(state, "logdensity")):
        raise TypeError(
            "algorithm's state has no position and logdensity; pass a Markov chain sampler "
            "with one unweighted position, such as blackjax.nuts"
        )


class _KeyData(NamedTuple):
    """A key within a state, as plain words that the driver can move and save."""

    words: jax.Array


def _unwrap_keys(state: Any) -> Any:
    def unwrap(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _KeyData(jax.random.key_data(leaf)) if is_key else leaf

    return jax.tree.map(unwrap, state)


def _wrap_keys(state: Any) -> Any:
    def is_key(node: Any) -> bool:
        return isinstance(node, _KeyData)

    def wrap(node: Any) -> Any:
        return jax.random.wrap_key_data(node.words, impl="threefry2x32") if is_key(node) else node

    return jax.tree.map(wrap, state, is_leaf=is_key)
