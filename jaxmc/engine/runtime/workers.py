"""Runs one function over many blocks: in a loop, on CPU threads, or on a mesh of devices.

A block function is ``function(shared, index, block) -> (block, output)``. It is defined at module level, because
compiled programs are cached under it. The blocks stay with their workers as *parts*; only the outputs come back.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.memory import bytes_on_each
from jaxmc._core.once import call_once
from jaxmc._core.threads import compiler_options, count_cores, in_threads
from jaxmc._core.tree import PyTree, namespace
from jaxmc.engine.runtime.programs import AXIS, BlockFunction, Program, jit_program, mesh_of

# Guesses: how much faster than a CPU core an accelerator is, and what it takes to start one kernel.
_SPEED_UP = 100
_LAUNCH_NANOSECONDS = 5e3


@dataclasses.dataclass(frozen=True)
class Workers:
    """Where blocks run.

    Attributes:
        devices: One device, or the devices of a mesh.
        n_threads: CPU threads that share one device.
        traced: Whether the work is part of a caller's `jit`, `vmap` or `grad`.
        whole: Whether the block function spreads each block over the devices itself.
        most_abreast: The most blocks that an accelerator runs side by side, or None for all that it has.
        is_light: Whether the work is so little that only the programs which run in place are worth optimising.
    """

    devices: tuple[Any, ...]
    n_threads: int
    traced: bool
    whole: bool = False
    most_abreast: int | None = None
    is_light: bool = False

    @staticmethod
    def find(devices: Sequence[Any] | None, *, traced: bool, whole: bool = False) -> "Workers":
        if devices is None:
            devices = _default_devices()[:1] if traced else _default_devices()
        workers = Workers(tuple(devices), 1, traced, whole)
        is_threaded = len(devices) == 1 and workers.on_cpu and not traced
        return dataclasses.replace(workers, n_threads=count_cores()) if is_threaded else workers

    @property
    def count(self) -> int:
        """The number of blocks that run at once. A job's blocks must be a multiple of it."""
        return 1 if self.whole else len(self.devices) * self.n_threads

    @property
    def on_cpu(self) -> bool:
        """A CPU takes cache-sized blocks in turn; an accelerator takes as many at once as fit in its memory."""
        return self.devices[0].platform == "cpu"

    @property
    def runs_ahead(self) -> bool:
        """Whether the host launches one program after another, and only then waits for them."""
        return not self.on_cpu and not self.traced

    @property
    def waits_in_loops(self) -> bool:
        """Whether the host must decide each turn of a loop whose length is an input, as on a GPU."""
        return not self.on_cpu and self.devices[0].platform != "tpu"

    @property
    def round_nanoseconds(self) -> float:
        """The time between two reports."""
        return 5e8 if self.on_cpu else 1.5e9

    @property
    def limit_bytes(self) -> float:
        """The memory of one worker."""
        return bytes_on_each(self.devices) / self.n_threads

    def count_steps_in_round(self, nanoseconds: float, n_launches: float) -> float:
        """For a step that takes a CPU core so long, and in which an accelerator starts so many kernels."""
        if not self.on_cpu:
            nanoseconds = nanoseconds / _SPEED_UP + n_launches * _LAUNCH_NANOSECONDS
        return self.round_nanoseconds / nanoseconds

    def count_turns(self, n_blocks: int) -> int:
        """The turns in which each worker runs its part of `n_blocks`."""
        n_each = -(-n_blocks // self.count)
        return n_each if self.on_cpu else -(-n_each // (self.most_abreast or n_each))

    def pad(self, n_blocks: int) -> int:
        """The next number that gives every worker, in each of its turns, as many."""
        return n_blocks + -n_blocks % (self.count * self.count_turns(n_blocks))

    def at_most(self, n_blocks: int) -> "Workers":
        """Drop the threads that would get nothing."""
        per_thread = -(-n_blocks // self.n_threads)
        return dataclasses.replace(self, n_threads=-(-n_blocks // per_thread))

    def split(self, blocks: PyTree) -> list[PyTree]:
        """Hand out arrays whose first axis runs over blocks."""
        if len(self.devices) > 1 and not self.whole and not self.traced:
            sharding = self.by_blocks
            return [jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), blocks)]
        return _split(blocks, self.n_threads)

    def join(self, parts: list[PyTree]) -> PyTree:
        """The blocks, back in one piece on every process."""
        if len(self.devices) == 1 or self.traced:
            return parts[0] if len(parts) == 1 else _concatenate(parts)
        return _to_host(_jit_to(_same, self.everywhere)(parts[0]))

    def map(
        self, function: BlockFunction, shared: PyTree, parts: list[PyTree], n_blocks: int, *, in_place: bool = True
    ) -> tuple[list[PyTree], PyTree]:
        """Apply `function` to every block; `in_place` uses `parts` up.

        On a CPU the outputs are NumPy arrays. An accelerator is not waited for, and keeps them until a `fetch`.
        """
        program = self._jit(function, n_blocks, in_place)
        if self.traced:
            part, outputs = program(shared, np.int32(0), parts[0])
            return [part], outputs
        if len(self.devices) > 1 or self.runs_ahead:
            with self._at_home():
                part, outputs = program(self._accept(shared), np.int32(0), parts[0])
            return [part], outputs if self.runs_ahead else _to_host(outputs)
        blocks_each = n_blocks // len(parts)

        def run_part(number: int) -> tuple[PyTree, PyTree]:
            with self._at_home():
                return program(shared, np.int32(number * blocks_each), parts[number])

        results = in_threads(run_part, range(len(parts)))
        new_parts, outputs = zip(*results, strict=True)
        return list(new_parts), concatenate(list(map(_to_host, outputs)))

    def follow(self, function: Callable[..., PyTree], *arguments: PyTree, optimised: bool = True) -> PyTree:
        """Apply a module-level function to outputs where they are: in NumPy, or on the accelerator without waiting."""
        if not self.runs_ahead:
            return function(*arguments)
        with self._at_home():
            return _jit_to(function, self.everywhere, optimised)(*self._accept(arguments))

    def hold(self, inputs: PyTree, parts: list[PyTree]) -> PyTree:
        """The inputs, placed as what `follow` makes of these parts will be. A change of place would compile again."""
        if not self.runs_ahead or not any(leaf.committed for leaf in jax.tree.leaves(parts)):
            return inputs
        return self.follow(_same, inputs) if self.everywhere else jax.device_put(inputs, self.devices[0])

    def fetch(self, outputs: PyTree) -> PyTree:
        """Wait for outputs. Unless traced, they are then NumPy arrays."""
        return jax.device_get(outputs) if self.runs_ahead else outputs

    def prepare(self, function: BlockFunction, shared: PyTree, parts: list[PyTree], n_blocks: int) -> None:
        """Compile what `map` would run on an accelerator, so that a later call need not."""
        with self._at_home():
            self._jit(function, n_blocks, True).lower(self._accept(shared), np.int32(0), parts[0]).compile()

    def compile(
        self,
        function: BlockFunction,
        shared: PyTree,
        block: PyTree,
        n_blocks: int,
        *,
        in_place: bool = True,
        places: PyTree = None,
    ) -> Any:
        """The program that `map` would run, from the shapes of `shared` and of one block. Nothing is allocated.

        `places` has the sharding of each leaf of a part, if the job spreads its blocks itself.
        """
        is_split = len(self.devices) > 1 and not self.whole
        n_held = n_blocks if is_split else n_blocks // self.count
        everywhere = self.everywhere

        def in_part(leaf: Any, place: Any = self.by_blocks if is_split else everywhere) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((n_held, *leaf.shape), leaf.dtype, sharding=place)

        part = jax.tree.map(in_part, block) if places is None else jax.tree.map(in_part, block, places)
        with jax.core.eval_context(), self._at_home():
            arguments = jax.tree.map(_shape_of, shared), np.int32(0), part
            return self._jit(function, n_blocks, in_place).lower(*arguments).compile()

    def once(self, function: Callable[..., PyTree], *arguments: PyTree, n_operations: float = 0) -> PyTree:
        """`call_once`, apart from the workers' devices. Unless traced, it returns NumPy arrays."""
        if self.traced:
            return jax.jit(function)(*arguments)
        return _to_host(call_once(function, *jax.tree.map(_free, arguments), n_operations=n_operations))

    @property
    def by_blocks(self) -> NamedSharding:
        return NamedSharding(self._mesh, PartitionSpec(AXIS))

    @property
    def everywhere(self) -> NamedSharding | None:
        """Where the results of `follow` lie, if there are several devices."""
        return NamedSharding(self._mesh, PartitionSpec()) if len(self.devices) > 1 else None

    @property
    def _mesh(self) -> Mesh:
        return mesh_of(self.devices)

    def _at_home(self) -> contextlib.AbstractContextManager[Any]:
        return jax.default_device(self.devices[0] if len(self.devices) == 1 else None)

    def _accept(self, inputs: PyTree) -> PyTree:
        if len(self.devices) == 1:
            return inputs
        return jax.tree.map(lambda leaf: leaf if _lies_on(self._mesh, leaf) else _free(leaf), inputs)

    def _jit(self, function: BlockFunction, n_blocks: int, in_place: bool) -> Any:
        n_each = n_blocks // self.count
        program = Program(
            function=function,
            n_blocks=n_each,
            n_abreast=n_each // self.count_turns(n_blocks),
            in_place=in_place,
            devices=self.devices,
            on_cpu=self.on_cpu,
            is_nested=self.traced,
            is_threaded=self.count > 1,
            is_whole=self.whole,
            is_optimised=in_place or not self.is_light,
        )
        return jit_program(program)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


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


def _same(tree: PyTree) -> PyTree:
    return tree


@functools.cache
def _jit_to(function: Callable[..., PyTree], place: NamedSharding | None, optimised: bool = True) -> Any:
    options = None if optimised else compiler_options(jax.default_backend(), threaded=True, optimised=False)
    placement: dict[str, Any] = {} if place is None else {"out_shardings": place}
    return jax.jit(function, compiler_options=options, **placement)


def _lies_on(mesh: Mesh, leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and getattr(leaf.sharding, "mesh", None) == mesh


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
