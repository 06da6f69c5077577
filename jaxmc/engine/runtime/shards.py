"""Arrays too large for any one device or host, which are read and built a piece at a time.

Where an array spans hosts, reading it is a joint act: every host must ask for the same pieces in the same order.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.engine.runtime.hosts import broadcast

# For each axis, the indices that a piece has along it.
Box = tuple[range, ...]
_LEAST_PIECE_BYTES = 2**16
_MOST_PIECE_BYTES = 2**26
_FEWEST_PIECES = 16


class Source:
    """An array that need not exist as a whole. `spans_hosts` if reading it is a joint act."""

    shape: tuple[int, ...]
    dtype: np.dtype
    spans_hosts: bool

    def read(self, box: Box) -> np.ndarray:
        raise NotImplementedError

    def read_all(self) -> np.ndarray:
        return self.read(whole_box(self.shape))

    def pieces(self) -> Iterator[np.ndarray]:
        """All its elements, in C order."""
        return map(self.read, _cut(whole_box(self.shape), self._piece_size))

    def build(self, sharding: jax.sharding.Sharding) -> jax.Array:
        """As an array on devices. A host holds the shard of one device at a time."""
        shards = []
        for box, devices in _holders(sharding, self.shape).items():
            own = [device for device in devices if device.process_index == jax.process_index()]
            if not own and not self.spans_hosts:
                continue
            shard = np.empty(shape_of(box), self.dtype) if own else None
            for piece in _cut(box, self._piece_size):
                values = self.read(piece)
                if shard is not None:
                    shard[_within(box, piece)] = values
            shards += jax.block_until_ready([jax.device_put(shard, device) for device in own])
        return jax.make_array_from_single_device_arrays(self.shape, sharding, shards, dtype=self.dtype)

    @property
    def _piece_size(self) -> int:
        n_bytes = math.prod(self.shape) * self.dtype.itemsize // _FEWEST_PIECES
        return min(max(n_bytes, _LEAST_PIECE_BYTES), _MOST_PIECE_BYTES) // self.dtype.itemsize


class _OnHost(Source):
    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.spans_hosts = False

    def read(self, box: Box) -> np.ndarray:
        piece = self._array[_within(whole_box(self.shape), box)]
        return np.array(piece) if isinstance(piece, np.memmap) else piece  # A view would keep the file open.


class _OnDevices(Source):
    def __init__(self, array: jax.Array) -> None:
        self._holders = _holders(array.sharding, array.shape)
        self._own = {_as_box(shard.index, array.shape): shard.data for shard in array.addressable_shards}
        self.shape = array.shape
        self.dtype = array.dtype
        self.spans_hosts = not array.is_fully_addressable

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        for held, devices in self._holders.items():
            common = tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, held, strict=True))
            if not all(common):
                continue
            piece = values[_within(box, common)]
            if held in self._own:
                corner = [each.start for each in _within(held, common)[:-1]]
                piece[...] = lax.dynamic_slice(self._own[held], corner, piece.shape)
            if self.spans_hosts:
                piece[...] = broadcast(piece, devices[0].process_index)
        return values


class Padded(Source):
    """A source that is cut short, or lengthened with zeros, to a new shape."""

    def __init__(self, source: Source, shape: tuple[int, ...]) -> None:
        self._source = source
        self.shape = shape
        self.dtype = source.dtype
        self.spans_hosts = source.spans_hosts

    def read(self, box: Box) -> np.ndarray:
        values = np.zeros(shape_of(box), self.dtype)
        present = tuple(range(each.start, min(each.stop, n)) for each, n in zip(box, self._source.shape, strict=True))
        if all(present):
            values[_within(box, present)] = self._source.read(present)
        return values


def as_source(leaf: Any) -> Source:
    """JAX keys become their words, along a new last axis."""
    if isinstance(leaf, Source):
        return leaf
    if is_key(leaf):
        leaf = jax.random.key_data(leaf)
    return _OnDevices(leaf) if is_spread(leaf) else _OnHost(np.asanyarray(leaf))


def with_keys(values: Any, like: Any) -> Any:
    """Words as keys again, if `like` has keys."""
    return jax.random.wrap_key_data(values, dtype=like.dtype) if is_key(like) else values


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_spread(leaf: Any) -> bool:
    """Whether it is a known array that no one device holds whole."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and not leaf.is_fully_replicated


def whole_box(shape: tuple[int, ...]) -> Box:
    return tuple(map(range, shape))


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(map(len, box))


def _within(outer: Box, inner: Box) -> tuple[Any, ...]:
    """The index of `inner` in an array that holds `outer`. The ellipsis keeps even one number an array."""
    return *(slice(b.start - a.start, b.stop - a.start) for a, b in zip(outer, inner, strict=True)), ...


def _as_box(index: Any, shape: tuple[int, ...]) -> Box:
    return tuple(range(n)[each] for each, n in zip(index, shape, strict=True))


def _holders(sharding: jax.sharding.Sharding, shape: tuple[int, ...]) -> dict[Box, list[Any]]:
    """The devices that hold each shard, in an order that is the same on every host."""
    holders: dict[Box, list[Any]] = {}
    indices: Any = sharding.devices_indices_map(shape)
    for device in sorted(indices, key=lambda device: device.id):
        holders.setdefault(_as_box(indices[device], shape), []).append(device)
    return holders


def _cut(box: Box, most_elements: int) -> Iterator[Box]:
    """Boxes that follow one another in C order."""
    shape = shape_of(box)
    if math.prod(shape) <= most_elements:
        yield box
        return
    axis = next(axis for axis in range(len(box)) if math.prod(shape[axis + 1 :]) <= most_elements)
    n_rows = most_elements // math.prod(shape[axis + 1 :])
    for outer in itertools.product(*box[:axis]):
        for first in range(0, shape[axis], n_rows):
            yield *(range(i, i + 1) for i in outer), box[axis][first : first + n_rows], *box[axis + 1 :]
