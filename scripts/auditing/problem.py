"""A problem with a known answer, and what jaxmc made of it.

A family is a file in families/ whose ``draw(rng)`` returns a random `Problem`. It uses only the public names of
release 1, so that the audit can be run against that release too. Problems of one form should differ only in numbers,
which compile nothing.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmc as mc

WRONG_BEYOND = 5.0


@dataclasses.dataclass(frozen=True)
class Problem:
    """
    Attributes:
        description: Its form and its numbers, on one line.
        solve: Maps a key to an `Estimate` of one number or of a few.
        exact: The true values, from a closed form, enumeration or quadrature in float64.
        is_healthy: Whether a user could fairly expect an answer with no flag. If not, a flag or a refusal will do.
    """

    description: str
    solve: Callable[[jax.Array], Any]
    exact: Any
    is_healthy: bool = True


@dataclasses.dataclass(frozen=True)
class Outcome:
    """
    Attributes:
        doubts: The flags, warnings or refusal that came with the answer.
        distance: The largest among the values with no doubt, in standard errors; 0 if there is none.
        covered: Whether the first value's 95% interval holds the truth, or None if it was doubted.
    """

    problem: Problem
    answer: str
    doubts: tuple[str, ...]
    distance: float
    covered: bool | None

    @property
    def is_silently_wrong(self) -> bool:
        return not self.distance <= WRONG_BEYOND


def attempt(problem: Problem, key: jax.Array) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimate = jax.device_get(problem.solve(key))
        except ValueError as refusal:
            return Outcome(problem, str(refusal), ("refused",), 0.0, None)
    # A flag excuses its own value alone. A plain warning, about the input, speaks for them all.
    warned = any(issubclass(each.category, UserWarning) and not _is_about_a_flag(each) for each in caught)
    trusted = np.ravel(estimate.ok) & (not warned)
    exact = np.ravel(np.broadcast_to(problem.exact, np.shape(estimate.value)))
    miss = np.abs(np.ravel(estimate.value).astype(float) - exact)
    with np.errstate(all="ignore"):
        distances = np.where(miss == 0, 0, miss / np.ravel(estimate.error))
    low, high = (np.ravel(end)[0] for end in estimate.interval(0.95))
    covered = bool(low <= exact[0] <= high) if trusted[0] else None
    doubts = (*estimate.flags, "warned") if warned else estimate.flags
    return Outcome(problem, str(estimate), doubts, float(np.max(distances[trusted], initial=0)), covered)


def _is_about_a_flag(warning: warnings.WarningMessage) -> bool:
    return issubclass(warning.category, mc.stats.DoubtfulResultWarning)


def power_of_ten(rng: np.random.Generator, lowest: float, highest: float) -> float:
    """A float32 whose exponent is uniform, so that the problem and its exact answer use the same number."""
    return float(np.float32(10 ** rng.uniform(lowest, highest)))


def pick(rng: np.random.Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]
