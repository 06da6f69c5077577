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

    def sum(self, axes: Sequence[int]) -> "Jacobian":
        """That of the array's sum over these axes."""
        first = self.coordinates[_first_along(axes, self.coordinates.ndim)]
        if (self.coordinates == first).all():
            return Jacobian(self.entries.sum(tuple(axes)), first.squeeze(tuple(axes)))
        terms = Jacobian(_into_slots(self.entries, axes), _into_slots(self.coordinates, axes))
        return terms.in_slots(_distinct(terms.coordinates))

    def alike_along(self, axes: Sequence[int]) -> "Jacobian":
        """With the same slots all along these axes."""
        if (self.coordinates == self.coordinates[_first_along(axes, self.coordinates.ndim)]).all():
            return self
        shared = np.expand_dims(_distinct(_into_slots(self.coordinates, axes)), tuple(axes))
        return self.in_slots(np.broadcast_to(shared, (*self.coordinates.shape[:-1], shared.shape[-1])))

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


class Base:
    """A Jacobian whose rows are copies of those of a stored one. Copying them again does no arithmetic.

    Attributes:
        root: The stored one.
        rows: For each element of the array, the number of its element in `root`.
    """

    def __init__(self, root: Jacobian, rows: np.ndarray, overlaps: dict[Any, Any]) -> None:
        self.root = root
        self.rows = np.asarray(rows)
        self._overlaps = overlaps  # Those found so far, shared by all the copies of a root.
        self._key = id(root), self.rows.shape, self.rows.tobytes()

    @staticmethod
    def whole(root: Jacobian) -> "Base":
        shape = root.coordinates.shape[:-1]
        return Base(root, np.arange(math.prod(shape)).reshape(shape), {})

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Base) and self._key == other._key

    def with_rows(self, rows: np.ndarray) -> "Base":
        return Base(self.root, rows, self._overlaps)

    def is_alike_along(self, axis: int) -> bool:
        return bool((self.rows == self.first_along([axis]).rows).all())

    def first_along(self, axes: Sequence[int]) -> "Base":
        return self.with_rows(self.rows[_first_along(axes, self.rows.ndim)])

    def times(self, slope: Any) -> Jacobian:
        coordinates = self.root.coordinates.ravel()[self._places]
        entries = _pick(self.root.entries, self._places)
        if not isinstance(slope, int) or slope != 1:
            entries = entries * jnp.broadcast_to(jnp.asarray(slope, entries.dtype), self.rows.shape)[..., None]
        return Jacobian(entries, coordinates)

    def overlap(self, other: "Base", weights: jax.Array) -> jax.Array | None:
        """For each element, the weighted product of the two gradients. None if they share no coordinate."""
        if self == other:
            return _pick(self._root_squares(weights), self.rows)
        if (self, other) not in self._overlaps:
            self._overlaps[self, other] = other._overlaps[other, self] = self._find_overlap(other, weights)
        return self._overlaps[self, other]

    @property
    def _places(self) -> np.ndarray:
        """Those of its entries among the root's."""
        n_slots = self.root.coordinates.shape[-1]
        return self.rows[..., None] * n_slots + np.arange(n_slots)

    def _root_squares(self, weights: jax.Array) -> jax.Array:
        if "squares" not in self._overlaps:
            self._overlaps["squares"] = _weighted_sum(self.root.entries**2, self.root.coordinates, weights)
        return self._overlaps["squares"]

    def _find_overlap(self, other: "Base", weights: jax.Array) -> jax.Array | None:
        mine, theirs = (each.root.coordinates.ravel()[each._places] for each in (self, other))
        if np.array_equal(mine, theirs):
            return _weighted_sum(self.times(1).entries * other.times(1).entries, mine, weights)
        matches = (mine[..., :, None] == theirs[..., None, :]) & (mine[..., None] >= 0)
        is_shared = matches.any(-1)
        if not is_shared.any():
            return None
        slots = np.argsort(~is_shared, axis=-1, kind="stable")[..., : is_shared.sum(-1).max()]
        partners = np.take_along_axis(other._places, matches.argmax(-1), -1)
        own, partner = (np.where(is_shared, places, -1) for places in (self._places, partners))
        own, partner, coordinates = (np.take_along_axis(each, slots, -1) for each in (own, partner, mine))
        return _weighted_sum(_pick(self.root.entries, own) * _pick(other.root.entries, partner), coordinates, weights)


def add_up(jacobians: Sequence[Jacobian]) -> Jacobian:
    """That of the sum of arrays of one shape."""
    first, *others = in_common_slots(jacobians)
    return Jacobian(sum((each.entries for each in others), first.entries), first.coordinates)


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


def _first_along(axes: Sequence[int], n_axes: int) -> tuple[slice, ...]:
    return tuple(slice(1) if axis in axes else slice(None) for axis in range(n_axes))


def _into_slots(array: Any, axes: Sequence[int]) -> Any:
    kept = [axis for axis in range(array.ndim - 1) if axis not in axes]
    return array.transpose(*kept, *axes, -1).reshape(*(array.shape[axis] for axis in kept), -1)


def _weighted_sum(terms: jax.Array, coordinates: np.ndarray, weights: jax.Array) -> jax.Array:
    return jnp.sum(terms * _pick(weights, np.maximum(coordinates, 0)), -1)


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
    start = int(places.flat[0])
    if start >= 0 and np.array_equal(places.ravel(), start + np.arange(places.size)):
        run = entries if places.size == entries.size else entries.ravel()[start : start + places.size]
        return run.reshape(places.shape)
    for axis, length in enumerate(places.shape):
        first = places[_first_along([axis], places.ndim)]
        if length > 1 and (places == first).all():  # XLA fuses a broadcast, and may store a gather.
            return jnp.broadcast_to(_pick(entries, first), places.shape)
    numbers = jax.lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
    indices = np.maximum(places, 0).astype(np.int32)[..., None]
    picked = jax.lax.gather(entries.ravel(), indices, numbers, (1,), mode="promise_in_bounds")
    return picked if places.min() >= 0 else jnp.where(places >= 0, picked, 0)
