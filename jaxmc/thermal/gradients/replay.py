"""Runs the chains of a finished run again, for its derivatives. Memory does not grow with the sweeps."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.derivatives import outside_grad
from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, struct, take
from jaxmc.engine.chains.record import Summary
from jaxmc.stats.estimate import is_estimate
from jaxmc.thermal.gradients.covariances import Backward, Findings, Forward, Weights
from jaxmc.thermal.gradients.numbers import Bonds
from jaxmc.thermal.gradients.slopes import Probe, averages_in
from jaxmc.thermal.launch import Launch

_USUAL_CHAINS = 64


class Played(NamedTuple):
    """A run that has ended: its call, and the driver's final state."""

    launch: Launch
    state: PyTree


@struct
class Replay:
    """Arrays begin with axes of points and rungs.

    Attributes:
        moments: The means and the variances that the run found, with the scalars in `units`.
    """

    played: Played
    probe: Probe
    moments: tuple[PyTree, PyTree]
    units: Any

    @staticmethod
    def of(played: Played, readout: Any, bonds: dict[str, Bonds], moved: dict[str, tuple[bool, ...]]) -> "Replay":
        probe = Probe(played.launch.job, bonds, tuple(moved.items()))
        means, variances = map(averages_in, readout.influences.values)
        return Replay(played, probe, (means, variances), readout.present.scales.units)

    def forward(self, direction: dict[str, jax.Array]) -> tuple[PyTree, PyTree]:
        """The change of the `moments`. The direction has a last axis of elements."""
        return values_of(self._run(Forward, direction).estimates["changes"])

    def backward(self, *weights: Weights) -> Summary:
        """It has the estimates of "gradients": one for each of the `weights`."""
        return self._run(Backward, list(weights))

    def _run(self, kind: Any, question: PyTree) -> Summary:
        launch, state = self.played
        with outside_grad(self, question):
            first_chains = np.arange(min(launch.n_chains, _USUAL_CHAINS), dtype=np.uint32)
            usual = call_once(_usual_slopes, self.probe, launch.points, state, first_chains)
            findings = Findings(launch.points, *self.moments, self.units, usual)
            return launch.replay(kind.of(self.probe), (findings, question)).summary


def values_of(estimates: PyTree) -> PyTree:
    return jax.tree.map(lambda estimate: estimate.value, estimates, is_leaf=is_estimate)


def _usual_slopes(probe: Probe, points: PyTree, state: PyTree, chains: jax.Array) -> PyTree:
    """Their means over the last lattices of the first few `chains`."""
    n_chains = len(chains)
    n_units = -(-n_chains // probe.job.lanes)

    def at_point(arguments: PyTree) -> PyTree:
        point, resting = arguments
        at_work, lattices = probe.job.at_work(point, resting)
        slopes = probe.ready(resting, chains[:n_units]).measure(at_work, point, lattices)
        return jax.tree.map(lambda slope: slope[..., :n_chains].mean(-1, keepdims=True), slopes)

    return jax.lax.map(at_point, (points, take(state, np.s_[:, :n_units])))
