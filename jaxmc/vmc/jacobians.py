"""Jacobians of arrays in which each element depends on only a few coordinates, which are known while tracing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching_rules import list_terms


class Jacobian(NamedTuple):
    """Both have the shape of the array, and then an axis of slots.

    Attributes:
        entries: The derivatives.
        coordinates: The one in which each is taken, or -1 in an empty slot. An element has none twice.
    """

    entries: jax.Array
    coordinates: np.ndarray

    def broadcast(self, shape: tuple[int, ...]) -> "Jacobian":
        whole = *shape, self.coordinates.shape[-1]
        return Jacobian(jnp.broadcast_to(self.entries, whole), np.broadcast_to(self.coordinates, whole))

    def sum(self, axes: Sequence[int]) -> "Jacobian":
        """That of the array's sum over these axes."""
        kept = [axis for axis in range(self.coordinates.ndim - 1) if axis not in axes]
        shape = [self.coordinates.shape[axis] for axis in kept]

        def into_slots(array: Any) -> Any:
            return array.transpose(*kept, *axes, -1).reshape(*shape, -1)

        terms = Jacobian(into_slots(self.entries), into_slots(self.coordinates))
        return terms.in_slots(_distinct(terms.coordinates))

    def in_slots(self, wanted: np.ndarray) -> "Jacobian":
        """With a slot for each coordinate in `wanted`, which must have them all. Repeated ones are added up."""
        if np.array_equal(self.coordinates, wanted):
            return self
        rows = np.arange(math.prod(wanted.shape[:-1])).reshape(*wanted.shape[:-1], 1) * (wanted.max() + 2)
        names = (rows + wanted).ravel()
        order = np.argsort(names)
        slots = order[np.searchsorted(names, rows + self.coordinates, sorter=order)]
        terms = list_terms(np.where(self.coordinates < 0, -1, slots).ravel(), wanted.size)
        return Jacobian(_pick(self.entries, terms.reshape(*wanted.shape, -1)).sum(-1), wanted)


def in_common_slots(jacobians: Sequence[Jacobian]) -> list[Jacobian]:
    """Those of arrays of one shape, with the same coordinates in the same slots."""
    wanted = jacobians[0].coordinates
    if not all(np.array_equal(each.coordinates, wanted) for each in jacobians):
        wanted = _distinct(np.concatenate([each.coordinates for each in jacobians], -1))
    return [each.in_slots(wanted) for each in jacobians]


def of_copies(jacobians: Sequence[Jacobian], sources: np.ndarray) -> Jacobian:
    """That of an array whose `sources` count through the elements of all those arrays. A constant's is -1."""
    n_slots = max(each.coordinates.shape[-1] for each in jacobians)
    entries = jnp.concatenate([each.entries.ravel() for each in jacobians])
    coordinates = np.concatenate([*(each.coordinates.ravel() for each in jacobians), [-1]])
    rows = []
    first = 0
    for each in jacobians:
        own = first + np.arange(each.coordinates.size).reshape(-1, each.coordinates.shape[-1])
        rows.append(np.pad(own, [(0, 0), (0, n_slots - own.shape[1])], constant_values=-1))
        first += own.size
    places = np.concatenate([*rows, np.full((1, n_slots), -1)])[sources]
    return Jacobian(_pick(entries, places), coordinates[places])


def _distinct(coordinates: np.ndarray) -> np.ndarray:
    """Each element's coordinates, once each, in as few slots as will do."""
    in_order = np.sort(coordinates, -1)
    is_new = np.diff(in_order, prepend=-1) != 0
    n_slots = max(is_new.sum(-1).max(), 1)
    if n_slots == coordinates.shape[-1] and (is_new | (in_order < 0)).all():
        return coordinates
    return np.sort(np.where(is_new, in_order, -1), -1)[..., -n_slots:]


def _pick(entries: jax.Array, places: np.ndarray) -> jax.Array:
    """By their place in C order, and 0 for -1."""
    if np.array_equal(places.ravel(), np.arange(entries.size)):
        return entries.reshape(places.shape)
    numbers = jax.lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
    indices = np.maximum(places, 0).astype(np.int32)[..., None]
    picked = jax.lax.gather(entries.ravel(), indices, numbers, (1,), mode="promise_in_bounds")
    return picked if places.min() >= 0 else jnp.where(places >= 0, picked, 0)
