"""What a Markov kernel is, and the accept step that the Metropolis kernels share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.batching_rules import computed_once
from jaxmc._core.loops import for_accelerator
from jaxmc._core.precision import full_precision
from jaxmc._core.tree import PyTree, select
from jaxmc.mcmc.scales import Scaled, with_scales, without_scales
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import open_stream, word_shape

_START_ADDRESS = np.uint32(2**32 - 1)  # No step splits its key into so many.
LogDensity = Callable[[PyTree], jax.Array]
Transition = Callable[[PyTree, Any], tuple[Any, Any]]


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The transition of one chain. Both functions work alone under `jit`, `vmap` and `scan`.

    `run` observes ``state.position`` if there is one, else the state. It averages ``info.accepted`` and flags
    ``info.invalid`` if there are such fields. `from_noise` makes a faster kernel than one that takes keys.

    Attributes:
        init: ``init(position) -> state``.
        step: ``step(key, state) -> (state, info)``.
        target_acceptance: If given, `run` tunes the field ``step_size`` of the state, a named tuple, towards it.

    >>> ar1 = mc.mcmc.Kernel(lambda x: x, lambda key, x: (0.6 * x + 0.8 * jax.random.normal(key), None))
    >>> state, info = ar1.step(jax.random.key(0), ar1.init(0.0))
    >>> state.shape
    ()
    """

    init: Callable[[PyTree], Any]
    step: Callable[[jax.Array, Any], tuple[Any, Any]]
    target_acceptance: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoiseKernel(Kernel):
    """A kernel that declares the random words it needs, so that the driver can make them for a whole block.

    Attributes:
        noise: ``noise(state)``, a pytree of `word_shape`s.
        transition: ``transition(words, state) -> (state, info)``.
        owns_step_size: Whether the driver leaves the state's step size alone unless it is asked to tune it.
        density: If the step size is a shift of the position, the log-density to which it should be fitted.
        largest_step: Without a density, what tuning may raise the step size to.
    """

    noise: Callable[[Any], PyTree]
    transition: Transition
    owns_step_size: bool = False
    density: LogDensity | None = None
    largest_step: Any = np.inf


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomStartKernel(Kernel):
    """A kernel whose first state may be partly random, as a momentum is.

    Attributes:
        needs_key: ``needs_key(position)``: whether it is.
        init_with_key: ``init_with_key(position, key) -> state``, for which each chain has a key of its own.
    """

    needs_key: Callable[[PyTree], bool]
    init_with_key: Callable[[PyTree, jax.Array], Any]


def starts_at_random(kernel: Kernel, position: PyTree) -> TypeGuard[RandomStartKernel]:
    return isinstance(kernel, RandomStartKernel) and kernel.needs_key(position)


def init_from_words(kernel: Kernel, words: PyTree, position: PyTree) -> Any:
    """A first state. Any random part of it is independent of the step that these words would give."""
    if not starts_at_random(kernel, position):
        return kernel.init(position)
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return kernel.init_with_key(position, jax.random.fold_in(key, _START_ADDRESS))


def from_words(
    init: Callable[[PyTree], Any],
    noise: Callable[[Any], PyTree],
    transition: Transition,
    target_acceptance: float | None,
    **fields: Any,
) -> NoiseKernel:
    @full_precision()
    def step(key: jax.Array, state: Any) -> tuple[Any, Any]:
        words = open_stream(key).fill(jnp.zeros((), np.uint32), noise(state))
        if not isinstance(state, Scaled):
            return transition(words, state)
        each_step = jax.tree.map(lambda scale: state.step_size * scale, state.scales)
        moved, info = transition(words, without_scales(state)._replace(step_size=each_step))
        return with_scales(moved._replace(step_size=state.step_size), state.scales), info

    return NoiseKernel(init, step, target_acceptance, noise=noise, transition=transition, **fields)


def words_for(kernel: Kernel, state: Any) -> PyTree:
    """The random words of one step. A kernel that declares none gets the two words of a key."""
    return kernel.noise(state) if isinstance(kernel, NoiseKernel) else word_shape(2)


def step_from_words(kernel: Kernel, words: PyTree, state: Any) -> tuple[Any, Any]:
    if isinstance(kernel, NoiseKernel):
        return kernel.transition(words, state)
    return kernel.step(jax.random.wrap_key_data(words, impl="threefry2x32"), state)


def target_of(kernel: Kernel) -> float | None:
    """Any object with `init` and `step` is a kernel, and need not have this field."""
    return getattr(kernel, "target_acceptance", None)


def density_of(kernel: Kernel) -> LogDensity | None:
    return kernel.density if isinstance(kernel, NoiseKernel) else None


class State(NamedTuple):
    """The state of a Metropolis chain.

    After a run with several coordinates it also has `scales`, shaped like `position`: the step of each coordinate
    is its scale times `step_size`.

    >>> state = mc.mcmc.random_walk(lambda x: -(x**2) / 2).init(2.0)
    >>> float(state.position), float(state.log_density), float(state.step_size)
    (2.0, -2.0, 1.0)
    """

    position: PyTree
    log_density: jax.Array
    step_size: Any


class Info(NamedTuple):
    """What one step did: the fraction of its proposals accepted, and whether the density was NaN or stayed 0.

    >>> kernel = mc.mcmc.random_walk(lambda x: 0.0 * x)
    >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(0.0))
    >>> bool(info.accepted), bool(info.invalid)
    (True, False)
    """

    accepted: jax.Array
    invalid: jax.Array


@full_precision()
def evaluate(log_density: LogDensity, position: PyTree) -> jax.Array:
    return checks.one_number("log_density", log_density(position))


def check_target(target_acceptance: float | None) -> None:
    if target_acceptance is not None:
        fix = "a number between 0 and 1, or None to keep the step size"
        checks.require("target_acceptance", target_acceptance, lambda x: (x > 0) & (x < 1), fix)


def check_tuning(step_size: Any, target_acceptance: float | None) -> None:
    checks.positive("step_size", step_size)
    checks.scalar("step_size", step_size)
    check_target(target_acceptance)


def once_on_cpu(values: jax.Array) -> jax.Array:
    """The same values. A CPU would compute them again for each array of the next state."""
    return values if for_accelerator() else computed_once(values)


def accept_or_reject(word: jax.Array, state: Any, proposed: Any, log_correction: Any = None) -> tuple[Any, Info]:
    """The Metropolis test between two states with a `log_density`; `log_correction` is the log Hastings ratio."""
    log_ratio = proposed.log_density - state.log_density
    undefined = jnp.isnan(proposed.log_density) | (proposed.log_density == jnp.inf)
    if log_correction is not None:
        log_ratio = log_ratio + log_correction
        undefined |= jnp.isnan(log_ratio) & (proposed.log_density > -jnp.inf)
    # A chain that starts outside the support takes the first point inside it.
    outside = ~jnp.isfinite(state.log_density)
    passed = jnp.log(to_uniform(word, log_ratio.dtype)) < log_ratio
    accepted = (passed | outside) & jnp.isfinite(proposed.log_density)
    accepted = once_on_cpu(accepted.astype(np.float32)) > 0
    return select(accepted, proposed, state), Info(accepted, undefined | outside)


def over_a_sweep(info: Info) -> Info:
    """One `Info` from those of many moves."""
    return Info(info.accepted.astype(np.float32).mean(), info.invalid.any())
