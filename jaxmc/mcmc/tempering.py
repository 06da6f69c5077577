"""Parallel tempering. One chain of the driver is a whole ladder, so its errors include the coupling of the rungs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import _checks
from jaxmc._tree import PyTree, align, as_inexact, struct, take
from jaxmc.engine.chains import Warmup
from jaxmc.engine.options import ChainOptions, read_options
from jaxmc.mcmc.job import has_step_size, position_of, read_info
from jaxmc.mcmc.kernel import Kernel, LogDensity, evaluate, from_noise, step_from_words, words_for
from jaxmc.mcmc.running import read_positions, run_quietly
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import word_shape
from jaxmc.stats.estimate import Estimate, warn_if_flagged


def choose_swaps(words: jax.Array, betas: jax.Array, energies: jax.Array) -> jax.Array:
    """Whether each rung swaps with the next: first the even pairs are tried, then the odd ones.

    `betas` has shape (rungs,) and `energies` (rungs, ...). `words` and the result have shape (rungs - 1, ...).
    """
    thresholds = jnp.log(to_uniform(words, energies.dtype))
    gaps = align((betas[:-1] - betas[1:]).astype(energies.dtype), words)

    def try_pairs(energies: jax.Array, parity: int) -> jax.Array:
        in_turn = align(jnp.arange(len(words)) % 2 == parity, words)
        return in_turn & (thresholds < gaps * (energies[:-1] - energies[1:]))

    even = try_pairs(energies, 0)
    return even | try_pairs(apply_swaps(even, energies), 1)


def _choose(swaps: jax.Array, swapped: jax.Array, kept: jax.Array) -> jax.Array:
    return jnp.where(align(swaps, kept), swapped, kept)


def apply_swaps(swaps: jax.Array, values: jax.Array, choose: Callable[..., jax.Array] = _choose) -> jax.Array:
    """Exchange `values`, of shape (rungs, ...), as `choose_swaps` decided.

    ``choose(swaps, swapped, kept)`` selects; one that works bit by bit lets `swaps` be masks of packed lanes.
    """
    rungs = np.arange(len(values))
    for parity in (0, 1):
        # A rung at an end, with no partner in this pass, swaps with itself.
        partner = np.clip(rungs + np.where(rungs % 2 == parity, 1, -1), 0, len(values) - 1)
        values = choose(swaps[np.minimum(np.minimum(rungs, partner), len(swaps) - 1)], values[partner], values)
    return values


@struct
class TemperedRun:
    """The result of `temper`.

    Attributes:
        estimates: As in `Run`, each with a leading axis of temperatures.
        swap_rates: How often each temperature swapped with the next. Below about 0.1, add one between them.
        acceptance: The kernel's acceptance, averaged over the temperatures.
        positions: The last positions, of shape (chains, temperatures, ...).
        n_warmup: The warm-up steps taken.
        n_steps: The measured steps taken.

    >>> run = mc.mcmc.temper(jax.random.key(0), mc.mcmc.random_walk, lambda x: -(x**2) / 2, [1, 4], jnp.zeros(256))
    >>> run.swap_rates.value.shape, run.positions.shape
    ((1,), (256, 2))
    """

    estimates: PyTree
    swap_rates: Estimate
    acceptance: jax.Array
    positions: PyTree
    n_warmup: Any
    n_steps: Any


def temper(
    key: jax.Array,
    make_kernel: Callable[[LogDensity], Kernel],
    log_density: LogDensity,
    temperatures: Any,
    positions: PyTree,
    *,
    n_steps: int = 1000,
    n_warmup: Warmup = 500,
    observe: Callable[[PyTree], PyTree] | None = None,
    measure_every: int = 1,
    **options: Unpack[ChainOptions],
) -> TemperedRun:
    """Sample ``log_density / T`` at every temperature at once, swapping neighbours so that cold chains cross barriers.

    A kernel's step size is multiplied by ``sqrt(T / temperatures[0])``. The other arguments are those of `run`.

    Args:
        make_kernel: Makes a kernel from a log-density, as `random_walk` and `mala` do.
        log_density: The target at temperature 1.
        temperatures: At least two, in order.
        positions: One start a ladder, with a leading chain axis.

    >>> run = mc.mcmc.temper(jax.random.key(0), mc.mcmc.random_walk, lambda x: -(x**2) / 2, [1, 4], jnp.zeros(256))
    >>> bool((abs(run.estimates.value) < 0.05).all())
    True
    """
    ladder = as_inexact(temperatures)
    _checks.positive("temperatures", ladder)
    if ladder.ndim != 1 or len(ladder) < 2:
        raise ValueError(f"temperatures has shape {ladder.shape}; give a list of at least two")
    if not callable(make_kernel):
        raise TypeError("make_kernel is a finished kernel; pass the function that makes one, such as mcmc.random_walk")

    def observe_ladder(rungs: _Rungs) -> PyTree:
        observed = rungs.positions if observe is None else jax.vmap(observe)(rungs.positions)
        return {"observed": observed, "swapped": rungs.swapped}

    run = run_quietly(
        key,
        _ladder_kernel(make_kernel, log_density, ladder),
        read_positions(positions),
        n_steps=n_steps,
        n_warmup=n_warmup,
        observe=observe_ladder,
        measure_every=measure_every,
        thin=None,
        options=read_options(options),
        label="temper",
        watched=("observed",),
    )
    estimates, swap_rates = run.estimates["observed"], run.estimates["swapped"]
    warn_if_flagged(estimates)
    return TemperedRun(estimates, swap_rates, run.acceptance, run.state.position.positions, run.n_warmup, run.n_steps)


class _Rungs(NamedTuple):
    positions: PyTree
    swapped: jax.Array


class _Ladder(NamedTuple):
    position: _Rungs
    step_size: Any


def _ladder_kernel(make_kernel: Callable[..., Kernel], log_density: LogDensity, temperatures: jax.Array) -> Kernel:
    first = make_kernel(log_density)

    def init(position: PyTree) -> _Ladder:
        state = first.init(position)
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(temperatures), *x.shape)), position_of(state))
        step_size = state.step_size if has_step_size(first, state) else None
        return _Ladder(_Rungs(copies, jnp.zeros(len(temperatures) - 1, bool)), step_size)

    def transition(noise: PyTree, ladder: _Ladder) -> tuple[_Ladder, Any]:
        def move(noise: PyTree, temperature: jax.Array, position: PyTree) -> tuple[PyTree, Any]:
            # What a state caches belongs to the temperature it was at, so it is made afresh after a swap.
            kernel = make_kernel(lambda x: evaluate(log_density, x) / temperature)
            state = kernel.init(position)
            if ladder.step_size is not None:
                state = state._replace(step_size=ladder.step_size * jnp.sqrt(temperature / temperatures[0]))
            state, info = step_from_words(kernel, noise, state)
            return position_of(state), read_info(info)

        moved, info = jax.vmap(move)(noise[0], temperatures, ladder.position.positions)
        swaps = choose_swaps(noise[1], 1 / temperatures, -jax.vmap(lambda x: evaluate(log_density, x))(moved))
        return ladder._replace(position=_Rungs(jax.tree.map(lambda x: apply_swaps(swaps, x), moved), swaps)), info

    def noise(ladder: _Ladder) -> PyTree:
        one_rung = words_for(first, first.init(take(ladder.position.positions, 0)))
        all_rungs = jax.tree.map(lambda words: word_shape(len(temperatures), *words.shape), one_rung)
        return all_rungs, word_shape(len(temperatures) - 1)

    return from_noise(init, noise, transition, getattr(first, "target_acceptance", None))
