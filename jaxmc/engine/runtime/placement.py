"""How the arrays that go into a job and come out of it are shared among its devices."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.tree import PyTree, count_bytes, is_traced, under_jit
from jaxmc.engine.runtime.shards import Source, as_source, is_key, is_spread, with_keys
from jaxmc.engine.runtime.sizing import is_sizing
from jaxmc.engine.runtime.workers import Workers

# Below this, every host may as well have all of a state, which NumPy can then read.
_LEAST_SPREAD_BYTES = 2**17


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placement:
    """With no `devices`, arrays are whole, and JAX puts them where it likes. `chain_axis` is split before any other."""

    devices: tuple[Any, ...] = ()
    chain_axis: int = 1

    @staticmethod
    def choose(devices: Sequence[Any] | None, n_bytes: int, chain_axis: int = 1) -> "Placement":
        """For a state of `n_bytes`, from the job's option `devices`."""
        found = Workers.find(devices, traced=False).devices
        is_worth_it = len(found) > 1 and n_bytes >= _LEAST_SPREAD_BYTES and not under_jit()
        return Placement(found if is_worth_it else (), chain_axis)

    @staticmethod
    def for_start(devices: Sequence[Any] | None, n_bytes: int, chain_axis: int, inputs: PyTree) -> "Placement":
        """The same, unless the job's `inputs` are traced or it is only being sized."""
        return Placement() if is_traced(inputs) or is_sizing() else Placement.choose(devices, n_bytes, chain_axis)

    @staticmethod
    def of(tree: PyTree, chain_axis: int = 1) -> "Placement":
        """That which the driver gave to a state."""
        spread = [leaf for leaf in jax.tree.leaves(tree) if is_spread(leaf)]
        return Placement(tuple(spread[0].sharding.mesh.devices.flat) if spread else (), chain_axis)

    def sharding(self, shape: tuple[int, ...]) -> NamedSharding:
        """JAX has only equal shards, so each prime factor of the number of devices splits an axis that it divides."""
        factors = _prime_factors(len(self.devices))
        names = [f"factor{number}" for number in range(len(factors))]
        lengths = list(shape)
        split_by: list[tuple[str, ...]] = [() for _ in shape]
        order = sorted(range(len(shape)), key=lambda axis: axis != self.chain_axis)
        for name, factor in zip(names, factors, strict=True):
            axis = next((axis for axis in order if lengths[axis] % factor == 0), None)
            if axis is not None:
                lengths[axis] //= factor
                split_by[axis] += (name,)
        mesh = Mesh(np.array(self.devices).reshape(factors), tuple(names))
        return NamedSharding(mesh, PartitionSpec(*(each or None for each in split_by)))

    def count_parts(self, n_chains: int) -> int:
        """The shards along an axis of so many chains."""
        return math.gcd(n_chains, len(self.devices) or 1)

    def bytes_on_all(self, tree: PyTree) -> int:
        """The memory that arrays of these shapes take, with the copies that uneven lengths force."""

        def on_each(leaf: Any) -> int:
            return count_bytes(leaf.update(shape=self.sharding(leaf.shape).shard_shape(leaf.shape)))

        return len(self.devices) * sum(map(on_each, jax.tree.leaves(tree))) if self.devices else count_bytes(tree)

    def build(self, source: Source) -> Any:
        return source.build(self.sharding(source.shape)) if self.devices else source.read_all()

    def put(self, array: Any) -> Any:
        """An array of numbers, moved to its place. One that is already there, or is traced, stays as it is."""
        if is_traced(array) or is_key(array) or not (self.devices or is_spread(array)):
            return array
        is_there = self.devices and is_spread(array) and array.sharding == self.sharding(array.shape)
        return array if is_there else self.build(as_source(array))

    def release(self, tree: PyTree, *, but: PyTree = None) -> PyTree:
        """Its arrays, `but` the large ones, tied to no device. JAX refuses to mix arrays tied to different ones."""
        kept = set(map(id, jax.tree.leaves(but)))

        def release(leaf: Any) -> Any:
            is_tied = isinstance(leaf, jax.Array) and leaf.committed and id(leaf) not in kept
            return with_keys(jax.device_put(as_source(leaf).read_all()), leaf) if is_tied else leaf

        return jax.tree.map(release, tree) if self.devices else tree

    def keep(self, tree: PyTree) -> PyTree:
        """Under `jit`, have arrays computed in their place."""
        if not self.devices:
            return tree
        return jax.tree.map(lambda leaf: jax.lax.with_sharding_constraint(leaf, self.sharding(leaf.shape)), tree)


def _prime_factors(number: int) -> list[int]:
    if number == 1:
        return []
    least = next(factor for factor in range(2, number + 1) if number % factor == 0)
    return [least, *_prime_factors(number // least)]
