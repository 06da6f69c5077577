"""Estimates at temperatures that were not simulated, from a run's kept samples. NumPy on the host; not for `jit`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
import scipy

from jaxmc._core import checks
from jaxmc._core.tree import is_traced, take
from jaxmc.engine.runtime.shards import as_source
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.stats.weights import collapse_flag, fraction_kept
from jaxmc.thermal import verdict
from jaxmc.thermal.moments import thermodynamics
from jaxmc.thermal.result import ThermalResult

_MOST_GROUPS = 128
_TIME_BLOCKS = 32
_FEWEST_EFFECTIVE = 100
# Moving the mean energy by s standard deviations leaves exp(-s²) of the samples with any weight.
_REACH = 1.75
_SEARCH_POINTS = 25
# The search for a crossing moves 1 / T by no more than this fraction.
_WIDEST_SEARCH = 0.3
# Gaps between cumulants, in standard errors: one that counts as clear, and the most that one point may weigh.
_CLEAR_GAP = 2
_HEAVIEST_GAP = 5
_ADVICE = {
    **verdict.ADVICE,
    Flag.FEW_SAMPLES: "too few samples carry weight at this temperature; simulate nearer to it, or keep more samples",
}


def reweight(run: ThermalResult, temperature: Any) -> dict[str, Estimate]:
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
    histograms = _read_histograms("run", run)
    targets = np.asarray(temperature, float)
    if not targets.size:
        raise ValueError(f"temperature has shape {targets.shape}; give at least one value")
    rows = [_nearest(histograms, target).at(target) for target in targets.flat]
    estimates = jax.tree.map(lambda *leaves: np.reshape(leaves, targets.shape), *rows)
    symmetric = np.all(np.asarray(run.field) == 0)
    warn_if_flagged(verdict.worth_a_warning(estimates, symmetric), advice=_ADVICE)
    return estimates


def binder_crossing(first: ThermalResult, second: ThermalResult) -> Estimate:
    """The temperature at which the Binder cumulants of two lattice sizes cross, which tends to T_c as they grow.

    The runs need `thin`, different keys, and temperatures near the crossing. The error is statistical alone.

    >>> keys = jax.random.split(jax.random.key(0))
    >>> runs = [mc.ising.simulate(key, (side, side), 2.3, thin=1) for key, side in zip(keys, (4, 8))]
    >>> round(float(mc.ising.binder_crossing(*runs).value), 1)
    2.2
    """
    small = _read_histograms("first", first)
    large = _read_histograms("second", second)
    if first.n_sites == second.n_sites:
        raise ValueError(f"second has {second.n_sites:,} spins, as has first; simulate two different sizes")
    if first.n_sites > second.n_sites:
        small, large = large, small
    low, high = _bracket(small, large)
    temperature = (low + high) / 2
    width = high - low

    # One histogram of each size serves the whole bracket, so that the curves have no steps.
    gap = functools.partial(_gap, _nearest(small, temperature), _nearest(large, temperature))
    colder = temperature - width
    warmer = temperature + width
    if gap(colder).value * gap(warmer).value < 0:
        temperature = scipy.optimize.brentq(lambda t: gap(t).value, colder, warmer, xtol=width / 1e5)

    residual = gap(temperature)
    step = width / 100
    slope = abs(gap(temperature + step).value - gap(temperature - step).value) / (2 * step)
    error = math.hypot(residual.error, residual.value) / slope
    crossing = dataclasses.replace(residual, value=temperature, error=error)
    warn_if_flagged(crossing, "binder_crossing", _ADVICE)
    return crossing


@dataclasses.dataclass(frozen=True)
class _Histogram:
    """The samples of one temperature, chain after chain, and where each independent group of them begins."""

    temperature: float
    energy: np.ndarray
    magnetization: np.ndarray
    size: np.ndarray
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

        def average(values: np.ndarray) -> np.ndarray:
            return self._leave_out(weights * values) / norms

        with np.errstate(all="ignore"):  # One group may hold all the weight, which the flags report.
            averages = thermodynamics(average, self.energy, self.magnetization, temperature, self.n_sites, self.size)
        kept = fraction_kept(weights.mean(), weights.var())
        out_of_reach = flag_if(abs(shift) > self.reach, Flag.FEW_SAMPLES)
        dof = len(self.groups) - 1

        def estimate(name: str, values: np.ndarray) -> Estimate:
            source = self.simulated[name]
            n_independent = np.minimum(float(source.ess), len(weights))
            collapsed = collapse_flag(kept, least=_FEWEST_EFFECTIVE / n_independent, flag=Flag.FEW_SAMPLES)
            of_all = values[0]
            without_each_group = values[1:]
            error = np.sqrt(dof * without_each_group.var())
            return make_estimate(of_all, error, kept * n_independent, dof, source.flag_bits | collapsed | out_of_reach)

        return {name: estimate(name, each) for name, each in averages.items()}

    def _leave_out(self, terms: np.ndarray) -> np.ndarray:
        """The sum of all terms, then the sums without each group."""
        sums = np.add.reduceat(terms, self.groups)
        return sums.sum() - np.append(0, sums)


def _read_histograms(name: str, run: ThermalResult) -> list[_Histogram]:
    if is_traced(run):
        raise TypeError(f"{name} is traced, but reweighting runs on the host; call it outside jit and vmap")
    if run.samples is None:
        raise ValueError(f"{name} kept no samples; pass thin=1 to simulate")
    if getattr(run, "disorder", None) is not None:
        raise ValueError(f"{name} is a glass; use fixed bonds")
    if run._readout is not None and run._readout.present.blueprint.is_quenched:
        raise ValueError(f"{name} has chains that are clamped differently; clamp all alike")
    if np.ptp(np.asarray(run.field)) or np.ptp(np.asarray(run.coupling)):
        raise ValueError(f"{name} has several fields or couplings; simulate one of each")
    names = [name for name in ("energy", "magnetization", "abs_magnetization") if name in run.samples]
    samples = {name: as_source(run.samples[name]).read_all() for name in names}
    sizes = abs(samples.get("abs_magnetization", samples["magnetization"]))
    estimates = jax.device_get(run.estimates)
    temperatures = np.asarray(run.temperature)
    *_, n_chains, n_kept = samples["energy"].shape
    groups = _group_starts(n_chains, n_kept)

    def at_point(index: tuple[int, ...]) -> _Histogram:
        return _Histogram(
            temperature=float(temperatures[index]),
            energy=samples["energy"][index].ravel().astype(float),
            magnetization=samples["magnetization"][index].ravel().astype(float),
            size=sizes[index].ravel().astype(float),
            n_sites=run.n_sites,
            groups=groups,
            simulated=take(estimates, index),
        )

    return [at_point(index) for index in np.ndindex(temperatures.shape)]


def _group_starts(n_chains: int, n_kept: int) -> np.ndarray:
    """Groups are whole chains if there are enough of those, and else stretches of time."""
    if n_chains >= ENOUGH_CHAINS:
        first_chains = np.arange(_MOST_GROUPS) * n_chains // _MOST_GROUPS
        return np.unique(first_chains) * n_kept
    return np.unique(np.arange(_TIME_BLOCKS) * n_chains * n_kept // _TIME_BLOCKS)


def _nearest(histograms: list[_Histogram], temperature: float) -> _Histogram:
    return min(histograms, key=lambda each: abs(1 / each.temperature - 1 / temperature) / each.reach)


def _gap(small: _Histogram, large: _Histogram, temperature: float) -> Estimate:
    """By how much the larger lattice's cumulant exceeds the smaller's: positive in the ordered phase."""
    of_small = small.at(temperature)["binder"]
    of_large = large.at(temperature)["binder"]
    return Estimate(
        value=float(of_large.value - of_small.value),
        error=math.hypot(of_small.error, of_large.error),
        ess=min(of_small.ess, of_large.ess),
        dof=min(of_small.dof, of_large.dof),
        flag_bits=of_small.flag_bits | of_large.flag_bits,
    )


def _bracket(small: list[_Histogram], large: list[_Histogram]) -> tuple[float, float]:
    """Two close temperatures that part the significantly positive gaps from the significantly negative ones."""
    lows, highs = zip(_span(small), _span(large), strict=True)
    grid = np.linspace(max(lows), min(highs), _SEARCH_POINTS)
    gaps = [_gap(_nearest(small, t), _nearest(large, t), t) for t in grid]
    in_errors = [gap.value / max(gap.error, 1e-12) for gap in gaps]
    scores = np.nan_to_num(np.clip(in_errors, -_HEAVIEST_GAP, _HEAVIEST_GAP))
    last = int(np.argmax(np.cumsum(scores)))
    is_ordered_below = scores[: last + 1].max() >= _CLEAR_GAP
    is_disordered_above = scores[last + 1 :].min(initial=0) <= -_CLEAR_GAP
    if grid[0] >= grid[-1] or not (is_ordered_below and is_disordered_above):
        raise ValueError(
            f"first and second show no clear crossing within their reach, {grid[0]:.4g} to {grid[-1]:.4g}; "
            "simulate both nearer to the transition, or for longer"
        )
    return grid[last], grid[last + 1]


def _span(histograms: list[_Histogram]) -> tuple[float, float]:
    """The lowest and the highest temperature within reach."""
    betas = np.array([1 / each.temperature for each in histograms])
    reaches = np.minimum([each.reach for each in histograms], _WIDEST_SEARCH * betas)
    return 1 / (betas + reaches).max(), 1 / (betas - reaches).min()
