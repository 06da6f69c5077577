"""The walkers that a run starts from: an array of configurations, or the `state` of an earlier run."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, count_bytes, is_traced, shapes_of, static, struct
from jaxmc.engine.runtime.placement import Placement


@struct
class Ensembles:
    """Walkers that may have a leading axis of points: the parameter sets of `scan`, or the time steps of `dmc`.

    A bare array cannot tell that axis from the walkers', so this says how many axes one configuration has.
    """

    positions: jax.Array
    configuration_axes: int = static()

    @property
    def point_axes(self) -> int:
        return self.positions.ndim - self.configuration_axes - 1

    @property
    def n_walkers(self) -> int:
        return self.positions.shape[self.point_axes]

    @property
    def configuration(self) -> jax.ShapeDtypeStruct:
        return shapes_of(self.positions, skip_axes=self.point_axes + 1)

    def spread(self, devices: Sequence[Any] | None, n_points: int, *others: PyTree) -> tuple["Ensembles", Placement]:
        """Over the devices of a run at `n_points`, unless they or its `others` inputs are traced.

        The placement is that of one point's walkers.
        """
        n_bytes = n_points * self.n_walkers * count_bytes(self.configuration)
        placement = Placement.for_start(devices, n_bytes, self.point_axes, (self, others))
        if is_traced(self, others):
            return self, placement
        walkers = Ensembles(placement.put(self.positions), self.configuration_axes)
        return walkers, dataclasses.replace(placement, chain_axis=0)


def one_ensemble(positions: jax.Array) -> Ensembles:
    return Ensembles(positions, positions.ndim - 1)


def read_walkers(positions: Any, n_points: int | None = None) -> Ensembles:
    """One ensemble, or one for each of `n_points`. Values are not checked, since `read_start` replaces bad ones."""
    if isinstance(positions, Ensembles):
        points = positions.positions.shape[: positions.point_axes]
        if points not in ((), (n_points,)):
            raise ValueError(
                f"positions is the state of {' x '.join(map(str, points))} parameter sets or time steps, but this run "
                f"has {n_points or 'no such axis'}; pass the walkers of one, such as state.positions[0]"
            )
        return Ensembles(checks.floats_in_place("positions", positions.positions), positions.configuration_axes)
    walkers = checks.floats_in_place("positions", positions)
    if walkers.ndim == 0 or walkers.size == 0:
        raise ValueError(f"positions has shape {walkers.shape}; give a leading axis of at least one chain")
    return one_ensemble(walkers)
