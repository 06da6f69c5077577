"""The walkers that a run starts from: an array of configurations, or the `state` of an earlier run."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.tree import default_float, shapes_of, static, struct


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


def one_ensemble(positions: jax.Array) -> Ensembles:
    return Ensembles(positions, positions.ndim - 1)


def read_walkers(positions: Any, n_points: int | None = None) -> Ensembles:
    """One ensemble, or one for each of `n_points`. Values are not checked, since `mend` replaces bad ones."""
    if isinstance(positions, Ensembles):
        points = positions.positions.shape[: positions.point_axes]
        if points not in ((), (n_points,)):
            raise ValueError(
                f"positions is the state of {' x '.join(map(str, points))} parameter sets or time steps, but this run "
                f"has {n_points or 'no such axis'}; pass the walkers of one, such as state.positions[0]"
            )
        return Ensembles(_as_floats(positions.positions), positions.configuration_axes)
    walkers = _as_floats(positions)
    if walkers.ndim == 0 or walkers.size == 0:
        raise ValueError(f"positions has shape {walkers.shape}; give a leading axis of at least one chain")
    return one_ensemble(walkers)


def _as_floats(positions: Any) -> jax.Array:
    # Millions of walkers stay on their devices.
    if isinstance(positions, jax.Array) and jnp.issubdtype(positions.dtype, jnp.floating):
        return jnp.asarray(positions, default_float())
    return jnp.asarray(checks.real_array("positions", positions, domain=None))
