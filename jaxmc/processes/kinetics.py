"""Reaction networks by Gillespie's direct method."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.derivatives import refuse_derivatives
from jaxmc._core.loops import for_accelerator, repeat_while
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, static, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, read_floats, read_times, read_whole
from jaxmc.processes.ensemble import Paths, run_paths, warn_of_paths
from jaxmc.processes.legs import Leg
from jaxmc.processes.process import Process, repeat_for
from jaxmc.processes.reactions import Reaction, can_change, find_possible, parse_reaction
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES

Counts = dict[str, jax.Array]
_LARGEST_COUNT = 2**31 - 1
_HIGHEST_ORDER = 32
_EVENTS_PER_CHECK = 4
# Counts are step functions of the rates, so JAX would return a silent and wrong 0.
_NO_DERIVATIVE = "gillespie cannot be differentiated; take a finite difference of two runs with the same key"


class _State(NamedTuple):
    """Each path's counts and its next event, which is drawn ahead so that it can wait out a requested time."""

    counts: Counts
    n_events: jax.Array
    due: Sum  # One float32 would stop growing after about 10^7 waits.
    reaction: jax.Array


@struct
class _Network(Process):
    rates: list[jax.Array | Staged]
    initial: Counts
    max_events: jax.Array
    reactions: tuple[Reaction, ...] = static()

    def start(self, stream: Stream, paths: jax.Array) -> _State:
        counts = repeat_for(paths, self.initial)
        n_events = jnp.zeros_like(paths)
        wait, reaction = self._draw(stream, paths, counts, n_events)
        return _State(counts, n_events, Sum.of(wait), reaction)

    def advance(self, stream: Stream, paths: jax.Array, state: _State, leg: Leg) -> _State:
        def fire(state: _State) -> _State:
            fires = state.due.high <= leg.end
            fired = jnp.where(fires, state.reaction, -1)
            counts = {name: count + self._change(name, fired) for name, count in state.counts.items()}
            n_events = state.n_events + fires.astype(np.uint32)
            # A path that waits draws the same event again, as its address has not moved.
            wait, reaction = self._draw(stream, paths, counts, n_events)
            return _State(counts, n_events, state.due.add(jnp.where(fires, wait, 0)), reaction)

        def fire_several(state: _State) -> _State:
            return lax.fori_loop(0, _EVENTS_PER_CHECK, lambda _, state: fire(state), state)

        def any_is_due(state: _State) -> jax.Array:
            return (state.due.high <= leg.end).any()

        return repeat_while(any_is_due, fire if for_accelerator() else fire_several, state)

    def read(self, state: _State) -> Counts:
        return state.counts

    def flags(self, state: _State) -> jax.Array:
        total = sum(self._propensities(state.counts))
        starts_negative = jnp.array([count < 0 for count in self.initial.values()]).any()
        broken = ~jnp.isfinite(total) | starts_negative
        cut_short = self._at_limit(state.counts, state.n_events) & (total > 0)
        return flag_if(broken, Flag.NON_FINITE) | flag_if(cut_short, Flag.LIMIT_REACHED)

    def is_noisy(self) -> Counts:
        possible = find_possible(self.reactions, self.rates, self.initial)
        return {name: can_change(name, self.reactions, possible) for name in self.initial}

    def _draw(self, stream: Stream, paths: jax.Array, counts: Counts, n_events: jax.Array) -> tuple[Any, Any]:
        """The wait for the next event, and its reaction. A path that can go no further waits for ever."""
        *tower, total = itertools.accumulate(self._propensities(counts))
        for_wait, for_choice = (to_uniform(word, total.dtype) for word in stream.pair(paths, n_events))
        goes_on = (total > 0) & (total < np.inf) & ~self._at_limit(counts, n_events)
        wait = -jnp.log(for_wait) / jnp.where(goes_on, total, 0)
        passed = [(height <= for_choice * total).astype(np.int32) for height in tower]
        return wait, sum(passed, jnp.zeros(paths.shape, np.int32))

    def _propensities(self, counts: Counts) -> list[jax.Array]:
        amounts = {name: count.astype(default_float()) for name, count in counts.items()}
        rates = [self.over_paths(rate) if isinstance(rate, Staged) else rate for rate in self.rates]
        return [_propensity(*pair, amounts) for pair in zip(self.reactions, rates, strict=True)]

    def _change(self, species: str, fired: jax.Array) -> jax.Array:
        change = jnp.zeros_like(fired)
        for index, reaction in enumerate(self.reactions):
            if reaction.change(species):
                change = jnp.where(fired == index, reaction.change(species), change)
        return change

    def _at_limit(self, counts: Counts, n_events: jax.Array) -> jax.Array:
        reached = n_events >= self.max_events
        for name, count in counts.items():
            if (gain := max(reaction.change(name) for reaction in self.reactions)) > 0:
                reached |= count > _LARGEST_COUNT - gain
        return reached


def _propensity(reaction: Reaction, rate: jax.Array | Callable[[Counts], jax.Array], amounts: Counts) -> jax.Array:
    """Zero while a reactant is short, and NaN for a negative rate."""
    value = rate(amounts) if callable(rate) else rate
    value = jnp.broadcast_to(jnp.where(value >= 0, value, jnp.nan), next(iter(amounts.values())).shape)
    for name, needed in reaction.reactants:
        if callable(rate):
            value = jnp.where(amounts[name] >= needed, value, 0)
        else:
            for taken in range(needed):
                value = value * ((amounts[name] - taken) * (1 / (taken + 1)))
    return value


def gillespie(
    key: jax.Array,
    reactions: Mapping[str, ArrayLike | Callable[[Counts], ArrayLike]],
    initial: Mapping[str, ArrayLike],
    times: Numbers,
    *,
    n_paths: int = 1000,
    n_kept: int = 0,
    observe: Callable[[Counts], PyTree] | None = None,
    max_events: int = 30_000_000,
    **options: Unpack[RunOptions],
) -> Paths:
    """Simulate a reaction network exactly, one event at a time, from time 0.

    Args:
        key: A JAX key.
        reactions: Maps each reaction, such as ``"2 P -> P2"``, ``"-> X"`` or ``"X -> "``, to a mass-action rate c or
            to a function from the dict of counts to the propensity. Mass action is c times the number of ways to
            choose the reactants: c P (P - 1) / 2 for ``"2 P"``. No reaction fires without its reactants.
        initial: The starting counts. A species that is left out starts at 0.
        times: When to look at the counts.
        n_paths: Independent paths.
        n_kept: How many of them to return in `samples`.
        observe: Maps the dict of one path's counts, as floats, to a pytree of arrays. By default the counts.
        max_events: A path stops after this many events, or before a count would pass 2**31 - 1. Its counts then
            stay as they are, and later estimates are flagged ``limit_reached``.
        **options: See `jaxmc.engine.RunOptions`.

    >>> paths = mc.processes.gillespie(jax.random.key(0), {"-> X": 10.0, "X -> ": 1.0}, {"X": 0}, [0.0, 20.0])
    >>> [round(float(mean)) for mean in paths.mean["X"].value]
    [0, 10]
    """
    network = _read_network(reactions, initial, checks.count("max_events", max_events, maximum=2**32 - 1))
    times = read_times(times)
    network, times = refuse_derivatives((network, times), _NO_DERIVATIVE)
    paths = run_paths(
        key, network, times, label="gillespie", n_paths=n_paths, n_kept=n_kept, observe=observe, options=options
    )
    advice = {
        Flag.LIMIT_REACHED: f"some paths stopped at max_events={int(max_events):,} or at a count of 2**31 - 1; "
        "raise max_events, or end sooner if the system explodes",
        Flag.NON_FINITE: "a propensity was negative or not finite, or an observable was not finite; check them",
    }
    # A species often dies out on every path, so a count that never varied has its flag but is no cause for a warning.
    is_routine = observe is None and n_paths >= FEWEST_SAMPLES
    warn_of_paths(paths, advice, unsaid=Flag.FEW_SAMPLES if is_routine else Flag(0))
    return paths


def _read_network(reactions: Any, initial: Any, max_events: int) -> _Network:
    if not isinstance(reactions, Mapping) or not reactions:
        raise ValueError(f"reactions is {reactions!r}; map each reaction to its rate, as in {{'X -> 2 X': 0.1}}")
    if not isinstance(initial, Mapping):
        raise ValueError(f"initial is {initial!r}; map species to their counts, as in {{'X': 100}}")
    parsed = tuple(map(parse_reaction, reactions))
    species = sorted(set().union(*(reaction.species for reaction in parsed)))
    if not any(map(callable, reactions.values())):  # A function may read a species that no reaction changes.
        for name in initial:
            checks.choice("initial species", name, species)
    counts = {name: read_whole(f"initial[{name!r}]", initial.get(name, 0)) for name in [*species, *initial]}
    for name, count in counts.items():
        checks.scalar(f"initial[{name!r}]", count)
    rates = [_read_rate(*item, reaction, counts) for item, reaction in zip(reactions.items(), parsed, strict=True)]
    return _Network(rates, counts, np.uint32(max_events), parsed)  # type: ignore[arg-type]


def _read_rate(text: str, rate: Any, reaction: Reaction, counts: Counts) -> jax.Array | Staged:
    name = f"reactions[{text!r}]"
    dtype = default_float()
    if callable(rate):
        example = dict.fromkeys(counts, jax.ShapeDtypeStruct((), dtype))
        staged = stage(lambda amounts: jnp.asarray(rate(amounts), dtype), example)
        checks.scalar(name, staged.output)
        return staged
    if (order := sum(needed for _, needed in reaction.reactants)) > _HIGHEST_ORDER:
        raise ValueError(f"{name} has order {order}; above {_HIGHEST_ORDER}, give its propensity as a function")
    rate = read_floats(name, rate, dtype, checks.NON_NEGATIVE)
    checks.scalar(name, rate)
    return rate
