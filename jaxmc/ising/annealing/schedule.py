"""The temperatures and fields that the chains pass through, and the sweeps that they spend at each."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc._core import checks
from jaxmc.ising.annealing.problem import Problem

MOST_SWEEPS_IN_TURN = 32
_DEFAULT_POINTS = 100
_SWEEPS_AT_DEFAULT_POINT = 20
_MOST_STEPS = 10**6
_SITES_SURVEYED = 64
# In units of a site's typical pull. A spin glass freezes at 1 if it is dense, and lower if it is sparse.
_HOTTEST = 0.75
_COLDEST_RESAMPLED = 0.1
_DWELLING = 1.25
# The most that the logarithm of a chain's weight should scatter in one step.
_STRIDE = 0.35
_TEMPERATURES = checks.Domain(lambda t: t >= 0, "a number of at least 0")
_ABOVE_ZERO = checks.Domain(lambda t: t > 0, "a number above 0, since ln Z has no limit there")


class Turns(NamedTuple):
    """A turn resamples, takes a few sweeps and measures. Each has an entry in every array.

    Attributes:
        step: The step to which it belongs.
        is_first: Whether it begins that step.
        is_last: Whether it ends it.
    """

    step: np.ndarray
    n_sweeps: np.ndarray
    is_first: np.ndarray
    is_last: np.ndarray


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Steps, each at one temperature and field. Resampling needs more of them than are reported.

    Attributes:
        reported: The numbers of the steps that are the result's points.
        sweeps_each: Those of one step.
    """

    temperature: np.ndarray
    field: np.ndarray
    reported: np.ndarray
    sweeps_each: int

    @property
    def n_sweeps(self) -> int:
        return self.sweeps_each * len(self.temperature)

    @property
    def turns_each(self) -> int:
        return -(-self.sweeps_each // MOST_SWEEPS_IN_TURN)

    @property
    def sweeps_in_every_turn(self) -> int | None:
        """None if turns differ."""
        most = min(self.sweeps_each, MOST_SWEEPS_IN_TURN)
        return None if self.sweeps_each % most else most

    @property
    def n_turns(self) -> int:
        return self.turns_each * len(self.temperature)

    def turns(self, first: int, count: int) -> Turns:
        step, place = np.divmod(np.arange(first, first + count), self.turns_each)
        n_sweeps = np.minimum(self.sweeps_each - place * MOST_SWEEPS_IN_TURN, MOST_SWEEPS_IN_TURN)
        return Turns(step, n_sweeps, place == 0, place == self.turns_each - 1)

    def changes(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of 1 / T and of B / T on entering these steps. There are none at the first, or beyond the last."""
        after, before = (np.clip(each, 0, len(self.temperature) - 1) for each in (step, step - 1))
        beta_after, beta_before = 1 / self.temperature[after], 1 / self.temperature[before]
        return beta_after - beta_before, beta_after * self.field[after] - beta_before * self.field[before]


def read_schedule(
    problem: Problem, temperature: Any, field: Any, n_sweeps: int, n_points: int | None, resample: bool
) -> Schedule:
    n_sweeps = checks.count("n_sweeps", n_sweeps, maximum=2**31)
    n_points = None if n_points is None else checks.count("n_points", n_points, maximum=_MOST_STEPS)
    fields = _read_series("field", field, checks.FINITE)
    if temperature is None:
        usual = _DEFAULT_POINTS if resample else _count_default_points(n_sweeps)
        length = len(fields) if len(fields) > 1 else n_points or usual
        temperatures = (_even_in_overlap if resample else _cooling)(problem, fields, length)
    else:
        temperatures = _read_series("temperature", temperature, _ABOVE_ZERO if resample else _TEMPERATURES)
    if len({len(temperatures), len(fields)} - {1}) > 1:
        raise ValueError(
            f"temperature has {len(temperatures)} values and field {len(fields)}; give as many of each, or one"
        )
    temperatures, fields = np.broadcast_arrays(temperatures, fields)
    reported = np.arange(len(temperatures))
    if resample:
        temperatures, fields, reported = _bridge(problem, temperatures, fields, n_points or 1)
    elif n_points not in (None, len(temperatures)):
        raise ValueError(f"n_points is {n_points}, but the schedule that is given has {len(fields)}; leave it out")
    return Schedule(temperatures, fields, reported, -(-n_sweeps // len(temperatures)))


def _read_series(name: str, values: Any, domain: checks.Domain) -> np.ndarray:
    series = np.atleast_1d(checks.real_array(name, values, domain, np.float64))
    if series.ndim > 1 or not series.size:
        raise ValueError(f"{name} has shape {series.shape}; give one number, or one for each point of the schedule")
    return series


def _count_default_points(n_sweeps: int) -> int:
    """A measurement costs about a sweep, so a short run takes few."""
    return int(np.clip(n_sweeps // _SWEEPS_AT_DEFAULT_POINT, min(n_sweeps, 10), _DEFAULT_POINTS))


def _site_scales(problem: Problem, fields: np.ndarray) -> np.ndarray:
    """The typical pulls of a few sites, from weak to strong. A field only shifts a pull, so it is a last resort."""
    pulls = np.sort(problem.typical_pulls[problem.typical_pulls > 0])
    if not pulls.size:
        own = abs(problem.fields + fields[-1])
        pulls = np.sort(own[own > 0]) if own.any() else np.ones(1)
    return pulls[(_midpoints(_SITES_SURVEYED) * len(pulls)).astype(int)]


def _cooling(problem: Problem, fields: np.ndarray, length: int) -> np.ndarray:
    """Each site would like to cool from its own scale to 0. The schedule gives all of their wishes an equal share."""
    wishes = _HOTTEST * np.outer(_site_scales(problem, fields), _midpoints(length) ** _DWELLING)
    return np.sort(wishes, axis=None)[_SITES_SURVEYED // 2 :: _SITES_SURVEYED][::-1]


def _even_in_overlap(problem: Problem, fields: np.ndarray, length: int) -> np.ndarray:
    """From nearly infinite temperature to where the weaker sites are frozen."""
    scale = _hot_scale(problem, fields)
    coldest = _COLDEST_RESAMPLED * _site_scales(problem, fields)[_SITES_SURVEYED // 4]
    return scale / np.sinh(np.linspace(0, np.arcsinh(scale / coldest), length + 1)[1:])


def _bridge(
    problem: Problem, temperatures: np.ndarray, fields: np.ndarray, fewest: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps from infinite temperature through these points, so short that the weights stay even; and where those are.

    Above the scale s the energy scatters by at most about s √(N / 2), and below it by T √(N / 2), since a specific heat
    is of order 1. So steps should be even in asinh(s / T).
    """
    scale = _hot_scale(problem, fields)
    betas = np.r_[0, 1 / temperatures]
    depths = np.arcsinh(scale * betas)
    fields = np.r_[fields[0], fields]
    tilts = np.maximum(betas[1:], betas[:-1]) * abs(np.diff(fields))
    lengths = math.sqrt(problem.n_sites / 2) * (abs(np.diff(depths)) + 2 * tilts)
    stride = min(_STRIDE, lengths.sum() / fewest) or _STRIDE
    n_between = np.maximum(np.ceil(lengths / stride - 1e-6), 1)
    if not n_between.sum() <= _MOST_STEPS:
        raise ValueError(
            f"temperature falls to {temperatures.min():g}, and resampling would need {n_between.sum():.3g} steps; "
            "end the schedule at a higher temperature, or change the field by less"
        )
    knots = np.r_[0, np.cumsum(n_between)].astype(int)
    steps = np.arange(knots[-1] + 1)
    with np.errstate(divide="ignore"):
        bridged = scale / np.sinh(np.interp(steps, knots, depths))
    bridged[knots[1:]] = temperatures
    return bridged, np.interp(steps, knots, fields), knots[1:]


def _hot_scale(problem: Problem, fields: np.ndarray) -> float:
    """No order survives above this temperature."""
    return problem.strongest_pull + abs(fields).max() or 1.0


def _midpoints(length: int) -> np.ndarray:
    return (np.arange(length) + 0.5) / length
