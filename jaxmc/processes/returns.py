"""The time at which a walk first comes back to its origin."""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.points import Points, Tabular
from jaxmc._core.tree import namespace, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers
from jaxmc.processes.ensemble import Paths, run_paths, warn
from jaxmc.processes.walks import Sampler, Walk, read_step_counts, stage_step
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.estimate import Estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if


@struct
class Returns(Tabular):
    """The law of the time T of first return. Each estimate has the shape of `times`.

    Attributes:
        times: The requested times.
        probability: That T is after the time before, and no later than this one.
        unfinished: The fraction of walks that are still away: the probability that T is later than this time.
        mean_time: The mean of min(T, time). It is flagged ``limit_reached`` while any walk is still away, because
            it is then only a lower bound on the mean of T, which may be infinite.

    >>> mc.processes.first_return(jax.random.key(0), [2, 4, 6, 10, 100], n_paths=20_000).mean_time.flags
    ('limit_reached',)
    """

    times: jax.Array
    probability: Estimate
    unfinished: Estimate
    mean_time: Estimate

    def _points(self) -> Points:
        law = {"probability": self.probability, "unfinished": self.unfinished, "mean_time": self.mean_time}
        return Points(np.shape(self.times), {"time": self.times} | law)


class _State(NamedTuple):
    position: Sum
    away: jax.Array
    time_away: jax.Array
    was_away: jax.Array  # At the requested time before.


class _Seen(NamedTuple):
    just_returned: jax.Array
    away: jax.Array
    time_away: jax.Array


@struct
class _ReturningWalk(Walk):
    def start(self, stream: Stream, paths: jax.Array) -> _State:
        away = jnp.ones(paths.shape, bool)
        return _State(super().start(stream, paths), away, jnp.zeros(paths.shape, np.int32), away)

    def arrive(self, before: _State, state: _State) -> _State:
        return state._replace(was_away=before.away)

    def move(self, state: _State, step: jax.Array, time: jax.Array) -> _State:
        position = state.position.add(step)
        before = state.position.total.reshape(-1, len(state.away))
        after = position.total.reshape(before.shape)
        back = (after == 0).all(0)
        if len(after) == 1:
            back |= jnp.sign(before[0]) * jnp.sign(after[0]) < 0
        return _State(position, state.away & ~back, jnp.where(state.away, time, state.time_away), state.was_away)

    def read(self, state: _State) -> _Seen:
        return _Seen(state.was_away & ~state.away, state.away, state.time_away)

    def can_vary(self, times: Any, leaf: int) -> Any:
        """A walk needs two steps to leave and come back, and unit steps land on the origin only at even times."""
        if _Seen._fields[leaf] != "just_returned":
            return times > 1
        before = namespace(times).pad(times[:-1], (1, 0))
        period = 2 if self.step is None else 1
        return (times > 1) & (times // period > before // period)

    def flags(self, state: _State) -> jax.Array:
        return flag_if(~jnp.isfinite(state.position.total), Flag.NON_FINITE)


def first_return(
    key: jax.Array,
    times: Numbers,
    *,
    step: Sampler | None = None,
    n_paths: int = 1000,
    **options: Unpack[RunOptions],
) -> Returns:
    """When a `random_walk` first lands on the origin again or, in one dimension, jumps over it.

    Walks are followed up to the last of `times`. Those still away are counted in `unfinished`, never dropped.

    >>> returns = mc.processes.first_return(jax.random.key(0), [2, 4, 6, 10, 100], n_paths=20_000)
    >>> [round(float(fraction), 1) for fraction in returns.unfinished.value[:3]]
    [0.5, 0.4, 0.3]
    """
    process = _ReturningWalk(stage_step(step))
    times = read_step_counts("times", times)
    returns = _as_returns(run_paths(key, process, times, label="first_return", n_paths=n_paths, options=options))
    # Some walks are nearly always unfinished, so the flag on `mean_time` is no cause for a warning.
    warn(returns.unfinished, "unfinished")
    return returns


@jax.jit
def _as_returns(paths: Paths) -> Returns:
    probability, unfinished, mean_time = paths.mean
    # Merging batches leaves rounding where the fraction should be 0.
    any_away = unfinished.value * unfinished.ess > 0.5
    return Returns(paths.times, probability, unfinished, with_flags(mean_time, flag_if(any_away, Flag.LIMIT_REACHED)))
