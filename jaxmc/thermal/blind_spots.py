"""Signs that a run missed states which matter. Results have the shape (points, rungs, ...), in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, align, default_float, namespace
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.rounding import spacing
from jaxmc.stats.tally import Tally

SIGNIFICANT_ERRORS = 5
# In units of T: a state that costs more has no weight to speak of.
NEGLIGIBLE = 12
_FEWEST_EVENTS = 30
# Of cells with one normal sample each, a third count as events.
_CELLS_PER_EVENT = 5
_FEWEST_IN_A_GROUP = 32
N_TRIALS = 32


class Fluctuations(NamedTuple):
    """How an observable varied.

    Attributes:
        has_changed: It took two values, however seldom.
        is_constant: Its deviation is within rounding.
        are_few: Its variance comes from a handful of events, and is then too small more often than not.
        has_stray: One group of chains kept more than a standard deviation away from the mean of all.
    """

    has_changed: Any
    is_constant: Any
    are_few: Any
    has_stray: Any

    @staticmethod
    def of(counts: Any, tally: Tally) -> "Fluctuations":
        xp = namespace(counts, tally)
        dtype = tally.reference.dtype
        counts = counts.astype(dtype)
        residuals, squares = tally.residuals(counts)
        total = squares.sum((0, 1))
        deviation = xp.sqrt(total / counts.sum())
        rounding = spacing(tally.reference)
        is_constant = deviation <= rounding
        # A fused multiply-add leaves one small difference from the reference in every sample, and that has no scatter.
        has_changed = deviation > rounding / 100

        # If k cells share the variance equally, this is k.
        n_events = 1 / ((squares / total[None, None]) ** 2).sum((0, 1))
        are_few = n_events < xp.minimum(_FEWEST_EVENTS, (counts > 0).sum() / _CELLS_PER_EVENT)

        group_counts = counts.sum(0)
        group_offsets = residuals.sum(0) / align(group_counts, residuals[0])
        has_stray = (abs(group_offsets).max(0) > deviation) & (group_counts.min() >= _FEWEST_IN_A_GROUP)
        return Fluctuations(has_changed, is_constant, are_few, has_stray & ~is_constant)


def may_miss_excitations(heat_error: Any, n_samples: Any) -> Any:
    """Whether an excitation too rare to be seen would outweigh `heat_error`, the error of Var(E) / T².

    One of chance 1 / n costs about T ln n. It matters where all that varied was cheap, such as a sign in a weak field.
    """
    return heat_error < namespace(n_samples).log(n_samples) ** 2 / n_samples


def outlasts_warmup(estimate: Estimate, n_samples: Any, all_sweeps: Any, n_warmup: Any) -> Any:
    """Whether the observable is remembered for longer than half the warm-up. `all_sweeps` is summed over chains."""
    memory = all_sweeps * (1 / estimate.ess - 1 / n_samples)
    return 2 * memory > n_warmup


class Behaviour(NamedTuple):
    """What a user's observable does on ordered and random lattices, for each of its elements.

    Attributes:
        span: Its largest value less its smallest.
        is_even: Whether the model's symmetry, such as inverting all spins, leaves it as it is.
        is_odd: Whether that changes only its sign.
        is_held: Whether it depends on clamped sites alone.
    """

    span: Any
    is_even: Any
    is_odd: Any
    is_held: Any

    @staticmethod
    def of(observable: Staged, trial: Callable[[jax.Array, jax.Array], jax.Array]) -> PyTree:
        """One for each leaf. ``trial(key, fraction)`` stacks a lattice with that fraction random, and its image."""

        def describe(values: jax.Array) -> Behaviour:
            values = values.astype(default_float())
            upright = values[:, 0]
            inverted = values[:, 1]
            span = jnp.ptp(values, (0, 1))
            rounding = 1e-5 * span
            is_even = abs(upright - inverted).max(0) <= rounding
            # A rare event is 0 in every trial, and that does not make its mean 0.
            is_odd = (abs(upright + inverted).max(0) <= rounding) & (span > 0)
            return Behaviour(span, is_even, is_odd, jnp.zeros_like(is_odd))

        return jax.tree.map(describe, each_trial(lambda number, lattices: jax.vmap(observable)(lattices), trial))


def each_trial(
    function: Callable[[jax.Array, jax.Array], PyTree], trial: Callable[[jax.Array, jax.Array], jax.Array]
) -> PyTree:
    """Stacks ``function(number, lattices)`` for trials from ordered to random."""
    trials = jax.random.split(jax.random.key(0), N_TRIALS), jnp.linspace(0, 1, N_TRIALS)
    return jax.lax.map(lambda each: function(each[0], trial(*each[1])), (jnp.arange(N_TRIALS), trials))
