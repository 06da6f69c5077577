"""Estimates at temperatures that were not simulated, from a run's kept samples. NumPy on the host; not for `jit`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.ising import verdict
from jaxmc.ising.moments import thermodynamics
from jaxmc.ising.simulation import Run
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import ENOUGH_CHAINS

_MOST_GROUPS, _TIME_BLOCKS = 128, 32
_FEWEST_EFFECTIVE = 100
# Moving the mean energy by s standard deviations leaves exp(-s²) of the samples with any weight.
_REACH = 1.75
_SEARCH_POINTS = 25
_ADVICE = {
    **verdict.ADVICE,
    Flag.FEW_SAMPLES: "too few samples carry weight at this temperature; simulate nearer to it, or keep more samples",
}


def reweight(run: Run, temperature: Any) -> dict[str, Estimate]:
    """The seven basic observables at other temperatures, by single-histogram reweighting with jackknife errors.

    Each comes from the nearest simulated temperature, and is flagged `few_samples` if that is too far away.

    Args:
        run: A run with `thin`, at one coupling and field.
        temperature: A number or an array.

    >>> run = mc.ising.simulate(jax.random.key(0), (4, 4), 2.5, thin=1)
    >>> round(float(mc.ising.reweight(run, 2.4)["energy"].value), 2)
    -1.46
    """
    checks.positive("temperature", temperature)
    histograms, targets = _read_histograms("run", run), np.asarray(temperature, float)
    if not targets.size:
        raise ValueError(f"temperature has shape {targets.shape}; give at least one value")
    rows = [_nearest(histograms, target).at(target) for target in targets.flat]
    estimates = jax.tree.map(lambda *leaves: np.reshape(leaves, targets.shape), *rows)
    warn_if_flagged(verdict.worth_a_warning(estimates, np.all(np.asarray(run.field) == 0)), advice=_ADVICE)
    return estimates


def binder_crossing(first: Run, second: Run) -> Estimate:
    """The temperature at which the Binder cumulants of two lattice sizes cross, which tends to T_c as they grow.

    The runs need `thin`, different keys, and temperatures near the crossing. The error is statistical alone.

    >>> keys = jax.random.split(jax.random.key(0))
    >>> runs = [mc.ising.simulate(key, (side, side), 2.3, thin=1) for key, side in zip(keys, (4, 8))]
    >>> round(float(mc.ising.binder_crossing(*runs).value), 1)
    2.2
    """
    pair = _read_histograms("first", first), _read_histograms("second", second)
    if first.n_sites == second.n_sites:
        raise ValueError(f"second has {second.n_sites:,} spins, as has first; simulate two different sizes")
    small, large = pair if first.n_sites < second.n_sites else pair[::-1]
    low, high = _bracket(small, large)
    # One histogram of each size serves the whole bracket, so that the curves have no steps.
    temperature, width = (low + high) / 2, high - low
    gap = functools.partial(_gap, _nearest(small, temperature), _nearest(large, temperature))
    if gap(temperature - width).value * gap(temperature + width).value < 0:
        temperature = optimize.brentq(
            lambda t: gap(t).value, temperature - width, temperature + width, xtol=width / 1e5
        )
    left, step = gap(temperature), width / 100
    slope = abs(gap(temperature + step).value - gap(temperature - step).value) / (2 * step)
    crossing = dataclasses.replace(left, value=temperature, error=math.hypot(left.error, left.value) / slope)
    warn_if_flagged(crossing, "binder_crossing", _ADVICE)
    return crossing


@dataclasses.dataclass(frozen=True)
class _Histogram:
    """The samples of one temperature, chain after chain, and where each independent group of them begins."""

    temperature: float
    energy: np.ndarray
    magnetization: np.ndarray
    n_sites: int
    groups: np.ndarray
    simulated: dict[str, Estimate]

    @property
    def reach(self) -> float:
        """How far 1 / T may move."""
        return _REACH / max(self.n_sites * float(self.energy.std()), self.temperature)

    def at(self, temperature: float) -> dict[str, Estimate]:
        shift = 1 / self.temperature - 1 / temperature
        exponents = shift * self.n_sites * self.energy
        weights = np.exp(exponents - exponents.max())
        norms = self._leave_out(weights)
        with np.errstate(all="ignore"):  # One group may hold all the weight, which the flags report.
            values = thermodynamics(
                lambda x: self._leave_out(weights * x) / norms,
                self.energy,
                self.magnetization,
                temperature,
                self.n_sites,
            )
        share, dof = norms[0] ** 2 / (weights @ weights) / len(weights), len(self.groups) - 1

        def estimate(name: str, values: np.ndarray) -> Estimate:
            source = self.simulated[name]
            ess = share * min(float(source.ess), len(weights))
            flags = source.flag_bits | flag_if(ess < _FEWEST_EFFECTIVE or abs(shift) > self.reach, Flag.FEW_SAMPLES)
            return make_estimate(values[0], np.sqrt(dof * values[1:].var()), ess, dof, flags)

        return {name: estimate(name, each) for name, each in values.items()}

    def _leave_out(self, terms: np.ndarray) -> np.ndarray:
        """The sum of all terms, then the sums without each group."""
        sums = np.add.reduceat(terms, self.groups)
        return sums.sum() - np.append(0, sums)


def _read_histograms(name: str, run: Run) -> list[_Histogram]:
    if is_traced(run):
        raise TypeError(f"{name} is traced, but reweighting runs on the host; call it outside jit and vmap")
    if run.samples is None or run.disorder is not None:
        problem = "kept no samples; pass thin=1 to simulate" if run.samples is None else "is a glass; use fixed bonds"
        raise ValueError(f"{name} {problem}")
    if np.ptp(np.asarray(run.field)) or np.ptp(np.asarray(run.coupling)):
        raise ValueError(f"{name} has several fields or couplings; simulate one of each")
    samples, estimates, temperatures = jax.device_get((run.samples, run.estimates, run.temperature))
    n_chains, n_kept = samples["energy"].shape[-2:]
    by_chain = n_chains >= ENOUGH_CHAINS
    n_items, most = (n_chains, _MOST_GROUPS) if by_chain else (n_chains * n_kept, _TIME_BLOCKS)
    groups = np.unique(np.arange(most) * n_items // most) * (n_kept if by_chain else 1)

    def at_point(index: tuple[int, ...]) -> _Histogram:
        energy, magnetization = (samples[each][index].ravel().astype(float) for each in ("energy", "magnetization"))
        simulated = jax.tree.map(lambda leaf: leaf[index], estimates)
        return _Histogram(float(temperatures[index]), energy, magnetization, run.n_sites, groups, simulated)

    return list(map(at_point, np.ndindex(temperatures.shape)))


def _nearest(histograms: list[_Histogram], temperature: float) -> _Histogram:
    return min(histograms, key=lambda each: abs(1 / each.temperature - 1 / temperature) / each.reach)


def _gap(small: _Histogram, large: _Histogram, temperature: float) -> Estimate:
    """By how much the larger lattice's cumulant exceeds the smaller's: positive in the ordered phase."""
    a, b = (each.at(temperature)["binder"] for each in (small, large))
    fields = min(a.ess, b.ess), min(a.dof, b.dof), a.flag_bits | b.flag_bits
    return Estimate(float(b.value - a.value), math.hypot(a.error, b.error), *fields)


def _bracket(small: list[_Histogram], large: list[_Histogram]) -> tuple[float, float]:
    """Two close temperatures that part the significantly positive gaps from the significantly negative ones."""

    def span(histograms: list[_Histogram]) -> tuple[float, float]:
        betas = [
            1 / each.temperature + sign * min(each.reach, 0.3 / each.temperature)
            for each in histograms
            for sign in (-1, 1)
        ]
        return 1 / max(betas), 1 / min(betas)

    lows, highs = zip(span(small), span(large), strict=True)
    grid = np.linspace(max(lows), min(highs), _SEARCH_POINTS)
    gaps = [_gap(_nearest(small, t), _nearest(large, t), t) for t in grid]
    scores = np.nan_to_num([np.clip(gap.value / max(gap.error, 1e-12), -5, 5) for gap in gaps])
    last = int(np.argmax(np.cumsum(scores)))
    if grid[0] >= grid[-1] or scores[: last + 1].max() < 2 or scores[last + 1 :].min(initial=0) > -2:
        raise ValueError(
            f"first and second show no clear crossing within their reach, {grid[0]:.4g} to {grid[-1]:.4g}; "
            "simulate both nearer to the transition, or for longer"
        )
    return grid[last], grid[last + 1]
