"""Parallel tempering. One chain of the driver is a whole ladder, so its errors include the coupling of the rungs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.points import Points, named, side_by_side
from jaxmc._core.tables import with_last_missing
from jaxmc._core.tree import PyTree, as_inexact, struct, take
from jaxmc.engine.chains.job import Move, position_of
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.result import ChainResult, Readout
from jaxmc.engine.runtime.options import ChainOptions, read_options
from jaxmc.mcmc.job import read_info, shares_step_size
from jaxmc.mcmc.kernel import (
    Kernel,
    LogDensity,
    density_of,
    evaluate,
    from_words,
    init_from_words,
    step_from_words,
    target_of,
    words_for,
)
from jaxmc.mcmc.running import Lengths, run_quietly
from jaxmc.mcmc.swaps import apply_swaps, choose_swaps
from jaxmc.rng.stream import word_shape
from jaxmc.stats.estimate import Estimate, warn_if_flagged


@struct
class TemperedRun(ChainResult):
    """The result of `temper`.

    Attributes:
        estimates: As in `Run`, each with a leading axis of temperatures.
        swap_rates: How often each temperature swapped with the next. Below about 0.1, add one between them.
        acceptance: The kernel's acceptance, averaged over the temperatures.
        positions: The last positions, of shape (chains, temperatures, ...).
        n_warmup: The warm-up steps taken.
        n_steps: The measured steps taken.
        state: Every ladder's last state. Pass it as `positions`, with a new key, to continue.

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
    state: Any = None
    _readout: Readout | None = None
    _temperatures: Any = None

    def _rows(self) -> PyTree:
        return {"": self.estimates, "swap_rates": self.swap_rates, "acceptance": self.acceptance}

    def _points(self) -> Points:
        swap_rate = with_last_missing(self.swap_rates)
        moves = {"swap_rate": swap_rate, "acceptance": self.acceptance}
        fields = side_by_side({"temperature": self._temperatures}, named(self.estimates, "estimate"), moves)
        return Points(swap_rate.shape, fields)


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
        positions: One start a ladder, with a leading chain axis; or the `state` of an earlier run.

    >>> run = mc.mcmc.temper(jax.random.key(0), mc.mcmc.random_walk, lambda x: -(x**2) / 2, [1, 4], jnp.zeros(256))
    >>> bool((abs(run.estimates.value) < 0.05).all())
    True
    """
    ladder = as_inexact(temperatures)
    checks.positive("temperatures", ladder)
    if ladder.ndim != 1 or len(ladder) < 2:
        raise ValueError(f"temperatures has shape {ladder.shape}; give a list of at least two")
    if not callable(make_kernel):
        raise TypeError("make_kernel is a finished kernel; pass the function that makes one, such as mcmc.random_walk")

    def observe_ladder(rungs: _Rungs) -> PyTree:
        observed = rungs.positions if observe is None else jax.vmap(observe)(rungs.positions)
        return {"observed": observed, "swapped": rungs.swapped}

    given = checks.stacked("positions", positions, "chain", in_place=True)
    step_size = None
    if continues := isinstance(given, _Ladder):
        _require_rungs(given, len(ladder))
        step_size = _earlier_step_size(given)
        given = given.position.positions
    kernel = _ladder_kernel(make_kernel, log_density, ladder, continues, step_size)
    lengths = Lengths(n_steps, n_warmup, measure_every, None, read_options(options))
    run = run_quietly(
        key, kernel, given, observe_ladder, lengths, name="temper", watched=("observed",), chains_last=True
    )
    warn_if_flagged(run.estimates["observed"])
    return TemperedRun(
        estimates=run.estimates["observed"],
        swap_rates=run.estimates["swapped"],
        acceptance=run.acceptance,
        positions=run.state.position.positions,
        n_warmup=run.n_warmup,
        n_steps=run.n_steps,
        state=run.state,
        _readout=Readout(run._readout.influences, jax.tree_util.Partial(_without_swaps)),
        _temperatures=ladder,
    )


def _without_swaps(means: PyTree, variances: PyTree) -> tuple[PyTree, PyTree]:
    return take((means["observed"], variances["observed"]), 0)


class _Rungs(NamedTuple):
    positions: PyTree
    swapped: jax.Array


class _Ladder(NamedTuple):
    position: _Rungs
    step_size: Any

    @property
    def step_position(self) -> PyTree:
        """Steps are fitted to the first rung."""
        return take(self.position.positions, 0)


def _earlier_step_size(state: _Ladder) -> PyTree:
    size, scales = take((state.step_size, getattr(state, "scales", None)), 0)
    return size if scales is None else jax.tree.map(lambda scale: size * scale, scales)


def _require_rungs(state: _Ladder, n_rungs: int) -> None:
    n_given = state.position.swapped.shape[-1] + 1
    if n_given != n_rungs:
        raise ValueError(f"positions is the state of {n_given} temperatures; give it as many, not {n_rungs}")


def _ladder_kernel(
    make_kernel: Callable[..., Kernel],
    log_density: LogDensity,
    temperatures: jax.Array,
    continues: bool,
    step_size: PyTree,
) -> Kernel:
    """If it `continues`, a start is a position for every rung, and `step_size` is the one that was tuned."""
    n_rungs = len(temperatures)
    plain = make_kernel(log_density)

    def init(start: PyTree) -> _Ladder:
        state = plain.init(take(start, 0) if continues else start)
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (n_rungs, *x.shape)), position_of(state))
        rungs = _Rungs(start if continues else copies, jnp.zeros(n_rungs - 1, bool))
        if not shares_step_size(plain, state):
            return _Ladder(rungs, None)
        return _Ladder(rungs, state.step_size if step_size is None else step_size)

    def transition(words: PyTree, ladder: _Ladder) -> tuple[_Ladder, Any]:
        def move(words: PyTree, temperature: jax.Array, position: PyTree) -> tuple[PyTree, jax.Array, Move]:
            def heated(x: PyTree) -> jax.Array:
                return evaluate(log_density, x) / temperature

            # What a state caches belongs to the temperature it was at, so it is made afresh after a swap.
            kernel = make_kernel(heated)
            state = init_from_words(kernel, words, position)
            if ladder.step_size is not None:
                widening = jnp.sqrt(temperature / temperatures[0])
                state = state._replace(step_size=jax.tree.map(lambda step: step * widening, ladder.step_size))
            state, info = step_from_words(kernel, words, state)
            position = position_of(state)
            is_cached = density_of(kernel) is heated
            energy = -temperature * state.log_density if is_cached else -evaluate(log_density, position)
            return position, energy, read_info(info)

        move_words, swap_words = words
        moved, energies, info = jax.vmap(move)(move_words, temperatures, ladder.position.positions)
        swaps = choose_swaps(swap_words, 1 / temperatures, energies)
        positions = jax.tree.map(lambda x: apply_swaps(swaps, x), moved)
        # Unlike `any`, a sum is written out and vectorises.
        invalid = None if info.invalid is None else info.invalid.sum(dtype=np.float32) > 0
        return ladder._replace(position=_Rungs(positions, swaps)), Move(info.accepted, invalid)

    def noise(ladder: _Ladder) -> PyTree:
        one_rung = words_for(plain, plain.init(take(ladder.position.positions, 0)))
        all_rungs = jax.tree.map(lambda words: word_shape(n_rungs, *words.shape), one_rung)
        return all_rungs, word_shape(n_rungs - 1)

    def first_density(position: PyTree) -> jax.Array:
        return evaluate(log_density, position) / temperatures[0]

    return from_words(init, noise, transition, target_of(plain), density=density_of(plain) and first_density)
