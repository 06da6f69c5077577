"""The result of `anneal`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxmc._core.points import Points, side_by_side
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.engine.chains.result import ChainResult, Readout
from jaxmc.thermal.blueprint import in_reported_order


@struct
class Annealed(ChainResult):
    """The result of `anneal`.

    Attributes:
        best_spins: The lowest state that any chain was measured in, under the last field: +1 and -1, by site.
        best_energy: Its total energy, exact in float64. For a QUBO it is the QUBO's value.
        cut: With `max_cut`, the weight of the bonds that it cuts; else None.
        n_found: How many chains reached that energy. Resampled copies of one start count once.
        estimates: An `Estimate` by name, with an entry for each point of the schedule: energy, magnetization and
            abs_magnetization per spin, and your own. Resampling adds log_z, the entropy per spin, specific_heat,
            susceptibility, abs_susceptibility and binder.
        temperature: That of each point.
        field: Its field.
        n_families: With resampling, the effective number that survive in a population at each point; else None.
        state: The last spins, as int8 of shape (chains, *lattice).
        n_sweeps: Those that each chain took.

    >>> triangle = [("a", "b", 3.0), ("b", "c", 2.0), ("c", "a", 1.0)]
    >>> run = mc.ising.anneal(jax.random.key(0), mc.ising.Graph(triangle), max_cut=True)
    >>> run.cut, run.best_energy, run.solution["a"] == run.solution["c"] == -run.solution["b"]
    (5.0, -4.0, True)
    """

    best_spins: np.ndarray
    best_energy: float
    cut: float | None
    n_found: int
    estimates: dict[str, Any]
    temperature: np.ndarray
    field: np.ndarray
    n_families: np.ndarray | None
    state: np.ndarray
    n_sweeps: int
    _readout: Readout
    _labels: Sequence[Hashable] | None = static()
    _is_qubo: bool = static()

    @property
    def solution(self) -> dict[Hashable, int]:
        """`best_spins` by the graph's labels, or by a lattice's indices. A QUBO's are 0 and 1."""
        values = np.maximum(self.best_spins, 0) if self._is_qubo else self.best_spins
        labels = np.ndindex(values.shape) if self._labels is None else self._labels
        return dict(zip(labels, values.ravel().tolist(), strict=True))

    @property
    def n_steps(self) -> int:
        """`n_sweeps`, under the name that every chain result has."""
        return self.n_sweeps

    @property
    def n_warmup(self) -> int:
        """None of the sweeps are."""
        return 0

    def _headline(self) -> str:
        return describe_best(self)

    def _rows(self) -> PyTree:
        fields = {"field": self.field} if np.any(self.field) else {}
        families = {"n_families": self.n_families}
        return {"temperature": self.temperature} | fields | in_reported_order(self.estimates) | families

    def _points(self) -> Points:
        """As in the rows of `jaxmc anneal`, `energy` is the best total and `mean_energy` the mean per spin."""
        means = in_reported_order(self.estimates)
        schedule = {"temperature": self.temperature, "field": self.field, "mean_energy": means.pop("energy")}
        best = {"families": self.n_families, "energy": self.best_energy, "cut": self.cut, "found": self.n_found}
        return Points(np.shape(self.temperature), side_by_side(schedule, means, best))


def describe_best(run: Annealed) -> str:
    cut = "" if run.cut is None else f"cut {run.cut:.15g}, "
    found = f"found by {run.n_found:,} of {len(run.state):,} chains in {run.n_sweeps:,} sweeps"
    return f"{cut}best energy {run.best_energy:.15g}, {found}"
