"""What is kept of the measurements, in float64 on the host: a few numbers for each point and each group of chains."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmc.ising.annealing.population import Measured
from jaxmc.ising.annealing.problem import Problem
from jaxmc.ising.annealing.schedule import Schedule, Turns

SQUARED = "squared magnetization"
# With no field but B, a state and its inverse have known weights, and the mean of this is 0 in equilibrium.
IMBALANCE = "imbalance of signs"
_MOST_GROUPS = 64


class Journal(NamedTuple):
    """Groups are independent: whole populations, or runs of chains. Energies are in the problem's `unit`.

    Attributes:
        means: Of shape (points, numbers, groups).
        variances: Those within each group, likewise.
        n_carriers: How many chains carry each number's variance, of shape (points, numbers).
        log_z: Each population's ln(Z / 2^N), of shape (points, groups).
        n_families: The effective number that survive in each, likewise.
        coming_log_z: The same as `log_z`, at the step that comes next.
    """

    means: np.ndarray
    variances: np.ndarray
    n_carriers: np.ndarray
    log_z: np.ndarray
    n_families: np.ndarray
    coming_log_z: np.ndarray


@dataclasses.dataclass(frozen=True)
class Keeper:
    """Fills a journal. Its numbers are those of `names`, per spin, and then the `n_own` of the user's observables."""

    problem: Problem
    schedule: Schedule
    n_chains: int
    n_populations: int | None
    is_bipartite: bool
    n_own: int

    @property
    def names(self) -> tuple[str, ...]:
        staggered = ("staggered_magnetization",) if self.is_bipartite else ()
        return "energy", "magnetization", "abs_magnetization", SQUARED, IMBALANCE, *staggered

    @property
    def counts(self) -> np.ndarray:
        """The chains in each group."""
        n_groups = self.n_populations or min(self.n_chains, _MOST_GROUPS)
        return np.diff(np.arange(n_groups + 1) * self.n_chains // n_groups)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.schedule.reported), len(self.names) + self.n_own, len(self.counts)

    def blank(self) -> Journal:
        n_points, n_numbers, n_groups = self.shape
        return Journal(
            means=np.zeros(self.shape),
            variances=np.zeros(self.shape),
            n_carriers=np.zeros((n_points, n_numbers)),
            log_z=np.zeros((n_points, n_groups)),
            n_families=np.zeros((n_points, n_groups)),
            coming_log_z=np.zeros(n_groups),
        )

    def enter(self, journal: Journal, turns: Turns, measured: Measured) -> None:
        """`measured` has the blocks along its first axis. The last turn of a step stands for it."""
        ends = np.flatnonzero(turns.is_last)
        if not ends.size:
            return
        steps = turns.step[ends]
        is_reported = np.isin(steps, self.schedule.reported)
        points = np.searchsorted(self.schedule.reported, steps[is_reported])
        totals = self._by_chain(measured.values, ends).astype(float)
        if self.n_populations:
            journal.log_z[points] = self._advance_log_z(journal, steps, totals)[is_reported]
            families = self._by_chain(measured.family, ends[is_reported])
            journal.n_families[points] = self._count_families(families)
        numbers = self._per_spin(steps[is_reported], totals[is_reported])
        journal.means[points], journal.variances[points], journal.n_carriers[points] = self._summarise(numbers)

    def _by_chain(self, by_block: Any, turns: np.ndarray) -> np.ndarray:
        return np.concatenate(by_block[:, turns], -1)[..., : self.n_chains]

    def _advance_log_z(self, journal: Journal, steps: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Z grows from one step to the next by the mean of the weights with which the chains are resampled."""
        beta_change, tilt_change = self.schedule.changes(steps + 1)
        log_weights = tilt_change[:, None] * totals[:, 1] - beta_change[:, None] * self.problem.unit * totals[:, 0]
        by_population = log_weights.reshape(len(steps), len(self.counts), -1)
        peak = by_population.max(-1)
        gains = peak + np.log(np.exp(by_population - peak[..., None]).mean(-1))
        running = np.cumsum([journal.coming_log_z, *gains], 0)
        journal.coming_log_z[:] = running[-1]
        return running[:-1]

    def _count_families(self, families: np.ndarray) -> np.ndarray:
        """One over the chance that two chains of a population have the same ancestor."""
        sizes = np.array([np.bincount(each, minlength=self.n_chains) for each in families], float)
        shares = sizes.reshape(len(families), len(self.counts), self.counts[0]) / self.counts[0]
        return 1 / (shares**2).sum(-1)

    def _per_spin(self, steps: np.ndarray, totals: np.ndarray) -> np.ndarray:
        n_sums = 2 + self.is_bipartite
        bare, magnetization, *staggered = totals[:, :n_sums].swapaxes(0, 1) / self.problem.n_sites
        energy = bare - self.schedule.field[steps, None] / self.problem.unit * magnetization
        imbalance = self._imbalance(steps, magnetization)
        built_in = [energy, magnetization, abs(magnetization), magnetization**2, imbalance, *map(abs, staggered)]
        return np.concatenate([np.stack(built_in, 1), totals[:, n_sums:]], 1)

    def _imbalance(self, steps: np.ndarray, magnetization: np.ndarray) -> np.ndarray:
        if not self.n_populations or self.problem.fields.any():
            return np.zeros_like(magnetization)
        tilt = self.problem.n_sites * self.schedule.field[steps, None] / self.schedule.temperature[steps, None]
        return magnetization * (1 - np.tanh(tilt * magnetization))

    def _summarise(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = self.counts

        def group_means(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, np.cumsum(counts) - counts, -1) / counts

        # About one of the values, a number that never varied has deviations of exactly 0.
        reference = numbers[..., :1]
        shifted = numbers - reference
        means = group_means(shifted)
        variances = np.maximum(group_means(shifted**2) - means**2, 0)
        squares = (shifted - shifted.mean(-1, keepdims=True)) ** 2
        n_carriers = squares.sum(-1) ** 2 / np.maximum((squares**2).sum(-1), np.finfo(float).tiny)
        return reference + means, variances, n_carriers
