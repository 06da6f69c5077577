"""Runs one function over many blocks: in a loop, on CPU threads, or on a mesh of devices.

A block function is ``function(shared, index, block) -> (block, output)``. It is defined at module level, because
compiled programs are cached under it. The blocks stay with their workers as *parts*; only the outputs come back.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.threads import compiler_options, count_cores, in_threads
from jaxmc._core.tree import PyTree, namespace, take

BlockFunction = Callable[[PyTree, jax.Array, PyTree], tuple[PyTree, PyTree]]
_AXIS = "blocks"


@dataclasses.dataclass(frozen=True)
class Workers:
    """Where blocks run.

    Attributes:
        devices: One device, or the devices of a mesh.
        n_threads: CPU threads that share one device.
        traced: Whether the work is part of a caller's `jit`, `vmap` or `grad`.
        whole: Whether the block function spreads each block over the devices itself.
    """

    devices: tuple[Any, ...]
    n_threads: int
    traced: bool
    whole: bool = False

    @staticmethod
    def find(devices: Sequence[Any] | None, *, traced: bool, whole: bool = False) -> "Workers":
        if devices is None:
            devices = _default_devices()[:1] if traced else _default_devices()
        threaded = len(devices) == 1 and devices[0].platform == "cpu" and not traced
        return Workers(tuple(devices), count_cores() if threaded else 1, traced, whole)

    @property
    def count(self) -> int:
        """The number of blocks that run at once. A job's blocks must be a multiple of it."""
        return 1 if self.whole else len(self.devices) * self.n_threads

    @property
    def on_cpu(self) -> bool:
        """A CPU takes cache-sized blocks in turn; an accelerator takes all of its blocks at once."""
        return self.devices[0].platform == "cpu"

    @property
    def round_nanoseconds(self) -> float:
        """The work between two reports, as time on a CPU. The speed-up of an accelerator is a guess."""
        return 5e8 if self.on_cpu else 3e10

    def pad(self, n_blocks: int) -> int:
        """The next multiple of `count`."""
        return n_blocks + -n_blocks % self.count

    def at_most(self, n_blocks: int) -> "Workers":
        """Drop the threads that would get nothing."""
        per_thread = -(-n_blocks // self.n_threads)
        return dataclasses.replace(self, n_threads=-(-n_blocks // per_thread))

    def split(self, blocks: PyTree) -> list[PyTree]:
        """Hand out arrays whose first axis runs over blocks."""
        if len(self.devices) > 1 and not self.whole and not self.traced:
            sharding = NamedSharding(self._mesh, PartitionSpec(_AXIS))
            return [jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), blocks)]
        return _split(blocks, self.n_threads)

    def join(self, parts: list[PyTree]) -> PyTree:
        """The blocks, back in one piece on every process."""
        if len(self.devices) == 1 or self.traced:
            return parts[0] if len(parts) == 1 else _concatenate(parts)
        return _to_host(_replicate(self._mesh)(parts[0]))

    def map(
        self, function: BlockFunction, shared: PyTree, parts: list[PyTree], n_blocks: int, *, in_place: bool = True
    ) -> tuple[list[PyTree], PyTree]:
        """Apply `function` to every block; `in_place` uses `parts` up. Unless traced, the outputs are NumPy arrays."""
        program = _compile(self, function, n_blocks // self.count, in_place)
        if self.traced:
            part, outputs = program(shared, np.int32(0), parts[0])
            return [part], outputs
        if len(self.devices) > 1:
            part, outputs = program(jax.tree.map(_free, shared), np.int32(0), parts[0])
            return [part], _to_host(outputs)
        blocks_each = n_blocks // len(parts)
        results = in_threads(lambda i: program(shared, np.int32(i * blocks_each), parts[i]), range(len(parts)))
        new_parts, outputs = zip(*results, strict=True)
        return list(new_parts), concatenate(list(map(_to_host, outputs)))

    def once(self, function: Callable[..., PyTree], *arguments: PyTree, is_quick: bool) -> PyTree:
        """Call a module-level function, unoptimised if it `is_quick`. Unless traced, it returns NumPy arrays."""
        if self.traced:
            return jax.jit(function)(*arguments)
        return _to_host(_compile_alone(function, is_quick)(*jax.tree.map(_free, arguments)))

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))


def _default_devices() -> list[Any]:
    default = jax.config.values["jax_default_device"]
    if default is None or isinstance(default, str):
        return jax.devices(default)
    return [default]


def concatenate(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *parts)


_concatenate = jax.jit(concatenate)


@functools.partial(jax.jit, static_argnums=1)
def _split(blocks: PyTree, n_parts: int) -> list[PyTree]:
    return [jax.tree.map(lambda leaf, i=i: jnp.split(leaf, n_parts)[i].copy(), blocks) for i in range(n_parts)]


@functools.cache
def _replicate(mesh: Mesh) -> Callable[[PyTree], PyTree]:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _free(leaf: Any) -> Any:
    """An input that a mesh accepts, without a trip to the host where that can be avoided."""
    return _to_host(leaf) if jax.process_count() > 1 or getattr(leaf, "committed", False) else leaf


def _to_host(tree: PyTree) -> PyTree:
    """Copies that belong to no device, so that a program on any mesh accepts them."""

    def fetch(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(fetch(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(fetch, tree)


@functools.cache
def _compile(
    workers: Workers, function: BlockFunction, n_each: int, in_place: bool
) -> Callable[..., tuple[PyTree, PyTree]]:
    def run_block(shared: PyTree, index: jax.Array, block: PyTree) -> tuple[PyTree, PyTree]:
        # A weak type that hardens in a loop would compile the next round afresh.
        return jax.tree.map(_harden, function(shared, index, block))

    def run_part(shared: PyTree, first: jax.Array, part: PyTree) -> tuple[PyTree, PyTree]:
        indices = first + jnp.arange(n_each, dtype=np.int32)
        if n_each > 1 and not workers.on_cpu:
            return jax.vmap(run_block, (None, 0, 0))(shared, indices, part)
        return _in_turn(functools.partial(run_block, shared), indices, part, in_place)

    def run_on_mesh(shared: PyTree, first: jax.Array, part: PyTree) -> tuple[PyTree, PyTree]:
        def on_device(shared: PyTree, part: PyTree) -> tuple[PyTree, PyTree]:
            return run_part(shared, lax.axis_index(_AXIS) * n_each, part)

        by_blocks = PartitionSpec(_AXIS)
        in_specs = PartitionSpec(), by_blocks
        sharded = jax.shard_map(on_device, mesh=workers._mesh, in_specs=in_specs, out_specs=by_blocks, check_vma=False)
        return sharded(shared, part)

    several = len(workers.devices) > 1
    run = run_on_mesh if several and not workers.whole else run_part
    if workers.traced:
        return jax.jit(run)
    placement: dict[str, Any] = {}
    if several:
        placement["out_shardings"] = (None, NamedSharding(workers._mesh, PartitionSpec()))
    options = compiler_options(workers.devices[0].platform, threaded=workers.count > 1)
    program = jax.jit(run, donate_argnums=2 if in_place else (), compiler_options=options, **placement)

    def run_on_device(*arguments: PyTree) -> tuple[PyTree, PyTree]:
        with jax.default_device(workers.devices[0]):
            return program(*arguments)

    return program if several else run_on_device


@functools.cache
def _compile_alone(function: Callable[..., PyTree], is_quick: bool) -> Callable[..., PyTree]:
    options = compiler_options(jax.default_backend(), threaded=True, optimised=not is_quick)
    return jax.jit(function, compiler_options=options)


def _harden(leaf: jax.Array) -> jax.Array:
    return jnp.asarray(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def _in_turn(
    function: Callable[..., tuple[PyTree, PyTree]], indices: jax.Array, part: PyTree, in_place: bool
) -> tuple[PyTree, PyTree]:
    if len(indices) == 1:
        return take(function(indices[0], take(part, 0)), None)
    if not in_place:
        return lax.map(lambda item: function(*item), (indices, part))

    def update_in_place(part: PyTree, item: tuple[jax.Array, jax.Array]) -> tuple[PyTree, PyTree]:
        row, index = item
        block = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, row, 0, keepdims=False), part)
        block, output = function(index, block)
        part = jax.tree.map(lambda leaf, new: lax.dynamic_update_index_in_dim(leaf, new, row, 0), part, block)
        return part, output

    return lax.scan(update_in_place, part, (jnp.arange(len(indices), dtype=np.uint32), indices))
