"""The rounds of a warm-up: how long each is, and before which of them the steps are fitted afresh."""

from typing import Any

from jaxmc._core.tree import namespace
from jaxmc.engine.chains.plan import Plan


def longest_round(plan: Plan, n_chains: int, *, is_tuned: bool) -> int:
    if not is_tuned:
        return min(-(-plan.n_warmup // 2), plan.longest_round)
    n_rounds = 16 if n_chains >= 256 and plan.n_warmup < 256 else 32
    return min(-(-plan.n_warmup // n_rounds), plan.longest_tuned)


def round_length(plan: Plan, longest: int, done: Any, *, is_tuned: bool) -> Any:
    """The length of the round that follows `done` steps of the warm-up."""
    xp = namespace(done)
    on_the_way = _fitting_times(plan.n_warmup) if is_tuned else [plan.n_warmup // 2]
    stops = xp.asarray([*on_the_way, plan.n_warmup], done.dtype)
    next_stop = xp.where(stops > done, stops, plan.n_warmup).min()
    return xp.minimum(longest, next_stop - done)


def is_time_to_fit(n_warmup: int, done: Any) -> Any:
    return (namespace(done).asarray(_fitting_times(n_warmup), done.dtype) == done).any()


def _fitting_times(n_warmup: int) -> list[int]:
    """Often at first, while the chains are far from home. The second half only tunes the size."""
    return [0, *(n_warmup // part for part in (16, 8, 4, 2))]
