"""The jobs that replay a run's chains, and measure quantities whose means are derivatives.

A lattice has the weight exp(-S) / Z, with S = H / T. Let a dot be the change along some direction in the numbers, with
the lattice kept as it is. For an observable X of mean μ and variance v,

    dμ = ⟨Ẋ⟩ - ⟨(X - μ) (Ṡ - ⟨Ṡ⟩)⟩        dv = 2 ⟨(X - μ) Ẋ⟩ - ⟨((X - μ)² - v) (Ṡ - ⟨Ṡ⟩)⟩

The first run found μ and v. As the replay meets the same lattices, any constant will do for ⟨Ṡ⟩, and one near it keeps
the rounding and the scatter small. If each chain has a Z of its own, it needs its own ⟨Ṡ⟩: that of a twin stands in.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxmc._core.fusion import add_in_turn
from jaxmc._core.tree import PyTree, struct, take
from jaxmc.engine.chains.job import Move
from jaxmc.engine.chains.wrapping import Wrapper
from jaxmc.rng.stream import Stream
from jaxmc.thermal.gradients.slopes import Probe, averages_in, change_along
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.twins import Twins

_ENERGY = 0  # Its place among the scalars.
_ELEMENT_NANOSECONDS = 0.5


class Findings(NamedTuple):
    """What the first run found at one point.

    Attributes:
        means: Those of the job's observables, with the scalars in `units`.
        variances: Likewise.
        usual: Slopes near their means, as if for one chain.
    """

    point: Point
    means: PyTree
    variances: PyTree
    units: jax.Array
    usual: PyTree


class Weights(NamedTuple):
    """What multiplies each mean and variance in a sum, or None; each with a last axis of groups of chains.

    A group's `shifts`, if any, are those of the means about which its variances are taken, to first order.
    """

    means: PyTree
    variances: PyTree
    shifts: PyTree = None


class _Measured(NamedTuple):
    """Of one lattice or twin: the observables less their means, and the slopes less the usual ones."""

    deviations: PyTree
    slopes: PyTree


@struct
class _Replay(Wrapper):
    """`job` is the probe's, or its `Twins`. A point is a pair: the `Findings`, and what a subclass needs."""

    job: Any
    probe: Probe

    @classmethod
    def of(cls, probe: Probe) -> Self:
        return cls(Twins(probe.job) if probe.job.blueprint.is_quenched else probe.job, probe)

    @property
    def step_nanoseconds(self) -> float:
        n_bonds = sum(len(bonds.pairs) for bonds in self.probe.bonds.values())
        return 2 * self.job.step_nanoseconds + _ELEMENT_NANOSECONDS * self.lanes * n_bonds

    @property
    def step_launches(self) -> float:
        return 2 * self.job.step_launches

    def init(self, point: Any, stream: Stream, units: jax.Array, start: PyTree) -> PyTree:
        return self.job.init(point[0].point, stream, units, start), units

    def at_work(self, point: Any, state: PyTree) -> tuple[Self, PyTree]:
        lattices, units = state
        probe = self.probe.ready(lattices[0] if self._has_twins else lattices, units)
        job, lattices = self.job.at_work(point[0].point, lattices)
        return dataclasses.replace(self, job=job, probe=probe), (lattices, units)

    def at_rest(self, state: PyTree) -> PyTree:
        lattices, units = state
        return self.job.at_rest(lattices), units

    def noise(self, point: Any, stream: Stream, units: jax.Array) -> PyTree:
        return self.job.noise(point[0].point, stream, units)

    def step(self, point: Any, noise: PyTree, units: jax.Array, state: PyTree, step_size: Any) -> tuple[PyTree, Move]:
        lattices, move = self.job.step(point[0].point, noise, units, state[0], step_size)
        return (lattices, state[1]), move

    @property
    def _has_twins(self) -> bool:
        return self.probe.job.blueprint.is_quenched

    def _measure(self, found: Findings, state: PyTree) -> tuple[jax.Array, list[_Measured]]:
        """Also the first lattice's scalars, so that a warm-up or a tolerance can decide as it did before."""
        measure = functools.partial(_measure_one, self.job.job if self._has_twins else self.job, self.probe, found)
        lattices, _ = state
        each = [take(lattices, 0), take(lattices, 1)] if self._has_twins else [lattices]
        scalars, measured = zip(*map(measure, each), strict=True)
        return scalars[0], list(measured)

    def _terms(self, found: Findings, measured: list[_Measured], direction: PyTree, shifts: PyTree = None) -> PyTree:
        """Those whose means are dμ and dv. They are linear in `direction`."""
        blueprint = self.probe.job.blueprint
        temperature = found.point.temperature[:, None]

        def change(slopes: PyTree, like: PyTree) -> PyTree:
            changed = _in_units(change_along(blueprint, slopes, direction), found.units)
            return jax.tree.map(jnp.zeros_like, like) | changed

        def score(one: _Measured, changed: PyTree) -> jax.Array:
            energy = changed["scalars"][:, _ENERGY]
            if "temperature" in direction:
                energy -= one.deviations["scalars"][:, _ENERGY] * (direction["temperature"][:, 0] / temperature)
            return (
                blueprint.n_copies * float(blueprint.n_sites) * (found.units[:, _ENERGY, None] / temperature) * energy
            )

        usual = change(found.usual, measured[0].deviations)
        changes = [change(one.slopes, one.deviations) for one in measured]
        scores = list(map(score, measured, changes))
        if self._has_twins:
            scores = [scores[0] - scores[1], scores[1] - scores[0]]
        shifts = jax.tree.map(lambda mean: None, found.means) if shifts is None else shifts

        def of_one(one: _Measured, changed: PyTree, score: jax.Array) -> PyTree:
            leaves = one.deviations, changed, usual, found.variances, shifts
            return jax.tree.map(functools.partial(_covariance_terms, score), *leaves)

        terms = jax.tree.map(lambda *each: add_in_turn(each) / len(each), *map(of_one, measured, changes, scores))
        return jax.tree.transpose(jax.tree.structure(found.means), jax.tree.structure((0, 0)), terms)


@struct
class Forward(_Replay):
    """The change of every mean and variance along a point's one direction, whose arrays are (rungs, elements)."""

    def observe(self, point: Any, state: PyTree) -> PyTree:
        found, direction = point
        scalars, measured = self._measure(found, state)
        return {"scalars": scalars, "changes": self._terms(found, measured, take(direction, (..., None)))}


@struct
class Backward(_Replay):
    """For each of a point's `Weights`, the gradient of that sum: by name, of shape (rungs, elements, chains)."""

    @jax.jit
    def observe(self, point: Any, state: PyTree) -> PyTree:
        found, all_weights = point
        scalars, measured = self._measure(found, state)
        chains = self.probe.chains

        def of_each_chain(weights: jax.Array) -> jax.Array:
            n_groups = weights.shape[-1]
            return weights if n_groups == 1 else weights[..., chains % jnp.uint32(n_groups)]

        def gradient(weights: Weights) -> PyTree:
            weights = jax.tree.map(of_each_chain, weights)

            def weighed(direction: PyTree) -> jax.Array:
                terms = self._terms(found, measured, direction, weights.shifts)
                return add_in_turn(jax.tree.leaves(jax.tree.map(_weigh, terms, (weights.means, weights.variances))))

            # With a direction for each chain, the gradient of the sum keeps the chains apart.
            sizes = _count_elements(found.usual)
            shapes = {name: (len(scalars), size, len(chains)) for name, size in sizes.items()}
            return jax.grad(weighed)({name: jnp.zeros(shape, scalars.dtype) for name, shape in shapes.items()})

        return {"scalars": scalars, "gradients": list(map(gradient, all_weights))}


@jax.jit  # One trace then serves for both twins, and for each of the driver's programs.
def _measure_one(job: Any, probe: Probe, found: Findings, lattices: PyTree) -> tuple[jax.Array, _Measured]:
    observed = averages_in(job.observe(found.point, lattices))
    in_units = _in_units(observed, found.units)
    deviations = jax.tree.map(lambda x, mean: x.astype(mean.dtype) - mean[..., None], in_units, found.means)
    slopes = jax.tree.map(jnp.subtract, probe.measure(job, found.point, lattices), found.usual)
    return observed["scalars"], _Measured(deviations, slopes)


def _count_elements(slopes: dict[str, PyTree]) -> dict[str, int]:
    """Those of each number, from the slopes at one point."""

    def count(slope: PyTree) -> int:
        if not isinstance(slope, dict):
            return slope.shape[2]
        return max((leaf.shape[1] for leaf in jax.tree.leaves(slope)), default=1)

    return {name: count(slope) for name, slope in slopes.items()}


def _covariance_terms(
    score: jax.Array, deviation: jax.Array, change: jax.Array, usual: jax.Array, variance: jax.Array, shift: Any
) -> tuple[jax.Array, jax.Array]:
    """`score` is Ṡ - ⟨Ṡ⟩, and Ẋ is the sum of `change` and `usual`."""
    score = jnp.expand_dims(score, range(1, deviation.ndim - 1)).astype(deviation.dtype)
    of_mean = change - deviation * score
    of_variance = 2 * deviation * change - (deviation**2 - variance[..., None]) * score
    return usual + of_mean, of_variance if shift is None else of_variance - 2 * shift * of_mean


def _weigh(terms: jax.Array, weights: jax.Array | None) -> jax.Array | None:
    return None if weights is None else (weights * terms).sum()


def _in_units(observed: dict[str, PyTree], units: jax.Array) -> dict[str, PyTree]:
    return {name: each / units[..., None] if name == "scalars" else each for name, each in observed.items()}
