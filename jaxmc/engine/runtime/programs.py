"""Turns a function of one block into the compiled program that runs all the blocks of one worker."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.loops import tracing_for
from jaxmc._core.threads import compiler_options
from jaxmc._core.tree import PyTree, take

BlockFunction = Callable[[PyTree, jax.Array, PyTree], tuple[PyTree, PyTree]]
AXIS = "blocks"


@dataclasses.dataclass(frozen=True)
class Program:
    """All that decides a program, apart from the shapes of its arguments.

    Attributes:
        function: See `jaxmc.engine.runtime.workers`.
        n_blocks: Those of one worker.
        n_abreast: How many of them run side by side; it divides `n_blocks`.
        in_place: Whether the blocks are used up.
        devices: One device, or those of a mesh.
        on_cpu: Whether to trace for a CPU.
        is_nested: Whether it is part of a caller's program.
        is_threaded: Whether other workers keep the other cores busy.
        is_whole: Whether the function spreads each block over the devices itself.
        is_optimised: Whether it is worth the time that the compiler takes to make it fast.
    """

    function: BlockFunction
    n_blocks: int
    n_abreast: int
    in_place: bool
    devices: tuple[Any, ...]
    on_cpu: bool
    is_nested: bool
    is_threaded: bool
    is_whole: bool
    is_optimised: bool


def mesh_of(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


@functools.cache
def jit_program(program: Program) -> Any:
    """A `jit` of ``(shared, first, part) -> (part, outputs)``, where `first` is the number of the first block."""
    several = len(program.devices) > 1
    run = functools.partial(_run_on_mesh if several and not program.is_whole else _run_part, program)
    run.__name__ = program.function.__name__  # type: ignore[attr-defined]
    if program.is_nested:
        return jax.jit(run)
    placement: dict[str, Any] = {}
    if several and jax.process_count() > 1:
        placement["out_shardings"] = (None, NamedSharding(mesh_of(program.devices), PartitionSpec()))
    platform = program.devices[0].platform
    options = compiler_options(platform, threaded=program.is_threaded, optimised=program.is_optimised)
    return jax.jit(run, donate_argnums=2 if program.in_place else (), compiler_options=options, **placement)


def _run_on_mesh(program: Program, shared: PyTree, first: jax.Array, part: PyTree) -> tuple[PyTree, PyTree]:
    # Traced out here, because a function that captured a sharded array cannot be transformed inside `shard_map`.
    own_part = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((program.n_blocks, *leaf.shape[1:]), leaf.dtype), part)
    run_part = jax.jit(functools.partial(_run_part, program))
    traced, results = jax.make_jaxpr(run_part, return_shape=True)(shared, first, own_part)

    def on_device(shared: PyTree, part: PyTree) -> tuple[PyTree, PyTree]:
        arguments = jax.tree.leaves((shared, lax.axis_index(AXIS) * program.n_blocks, part))
        return jax.tree.unflatten(
            jax.tree.structure(results), jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *arguments)
        )

    by_blocks = PartitionSpec(AXIS)
    in_specs = PartitionSpec(), by_blocks
    mesh = mesh_of(program.devices)
    return jax.shard_map(on_device, mesh=mesh, in_specs=in_specs, out_specs=by_blocks, check_vma=False)(shared, part)


def _run_part(program: Program, shared: PyTree, first: jax.Array, part: PyTree) -> tuple[PyTree, PyTree]:
    def run_block(index: jax.Array, block: PyTree) -> tuple[PyTree, PyTree]:
        # A weak type that hardens in a loop would compile the next round afresh.
        return jax.tree.map(_harden, program.function(shared, index, block))

    def in_rows(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(n_turns, program.n_abreast, *leaf.shape[1:])

    n_turns = program.n_blocks // program.n_abreast
    indices = first + jnp.arange(program.n_blocks, dtype=np.int32)
    with tracing_for(accelerator=not program.on_cpu, is_tpu=program.devices[0].platform == "tpu"):
        if program.n_abreast == 1:
            return _in_turn(run_block, indices, part, program.in_place)
        if n_turns == 1:
            return jax.vmap(run_block)(indices, part)
        results = _in_turn(jax.vmap(run_block), in_rows(indices), jax.tree.map(in_rows, part), program.in_place)
    return jax.tree.map(lambda leaf: leaf.reshape(program.n_blocks, *leaf.shape[2:]), results)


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
