"""A linear map that is given both ways round, for derivative rules that JAX could not transpose by itself.

`jax.custom_derivatives.linear_call` cannot be batched, as `jacfwd` needs, and traces its functions even where all is
known. These run as plain Python outside a transformation, and so can use the host's threads and warn.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.tree import PyTree, flatten, split_traced

Leaves = list[Any]


def linear_map(
    forward: Callable[[PyTree, PyTree], PyTree],
    backward: Callable[[PyTree, PyTree], PyTree],
    given: PyTree,
    inputs: PyTree,
    like: PyTree,
) -> PyTree:
    """``forward(given, inputs)``, which is linear in `inputs` and has the shapes of `like`.

    Its transpose is ``backward(given, weights)``, where `weights` is like the result, with None for leaves that play
    no part. Neither function may close over a traced value.
    """
    traced, rebuild = split_traced(given)
    input_leaves, input_structure = flatten(inputs)
    output_leaves, output_structure = flatten(like)

    def flat_forward(traced: Leaves, inputs: Leaves) -> Leaves:
        return jax.tree.leaves(forward(rebuild(traced), input_structure.unflatten(inputs)))

    def flat_backward(traced: Leaves, weights: Leaves) -> Leaves:
        return jax.tree.leaves(backward(rebuild(traced), output_structure.unflatten(weights)))

    types = [jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in output_leaves]
    both_ways = _BothWays(flat_forward, flat_backward, len(traced), types)
    return output_structure.unflatten(_primitive.bind(*traced, *input_leaves, both_ways=both_ways))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _BothWays:
    forward: Callable[[Leaves, Leaves], Leaves]
    backward: Callable[[Leaves, Leaves], Leaves]
    n_given: int
    types: list[Any]

    def split(self, operands: Sequence[Any]) -> tuple[Leaves, Leaves]:
        return list(operands[: self.n_given]), list(operands[self.n_given :])


def _apply(*operands: Any, both_ways: _BothWays) -> Leaves:
    return list(map(jnp.asarray, both_ways.forward(*both_ways.split(operands))))


def _transpose(weights: Leaves, *operands: Any, both_ways: _BothWays) -> Leaves:
    if all(isinstance(weight, ad.Zero) for weight in weights):
        return [None] * len(operands)
    given, inputs = both_ways.split(operands)
    pulls = both_ways.backward(given, [None if isinstance(weight, ad.Zero) else weight for weight in weights])
    wanted = [pull if ad.is_undefined_primal(each) else None for each, pull in zip(inputs, pulls, strict=True)]
    return [*itertools.repeat(None, len(given)), *wanted]


def _batch(operands: Leaves, axes: Leaves, *, both_ways: _BothWays) -> tuple[Leaves, list[int]]:
    size = next(each.shape[axis] for each, axis in zip(operands, axes, strict=True) if axis is not None)

    def batch_first(each: jax.Array, axis: int | None) -> jax.Array:
        return jnp.broadcast_to(each, (size, *jnp.shape(each))) if axis is None else jnp.moveaxis(each, axis, 0)

    given, inputs = both_ways.split(operands)
    given_axes, input_axes = both_ways.split(axes)
    batched = _BothWays(
        jax.vmap(both_ways.forward, (given_axes, 0)),
        jax.vmap(both_ways.backward, (given_axes, 0)),
        len(given),
        [each.update(shape=(size, *each.shape)) for each in both_ways.types],
    )
    outputs = _primitive.bind(*given, *map(batch_first, inputs, input_axes), both_ways=batched)
    return outputs, [0] * len(outputs)


def _refuse(*arguments: Any, both_ways: _BothWays) -> NoReturn:
    raise TypeError("this derivative cannot be differentiated again; take differences of it")


_primitive: Any = Primitive("jaxmc_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda *types, both_ways: both_ways.types)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_primitive] = _transpose
ad.primitive_jvps[_primitive] = _refuse
batching.primitive_batchers[_primitive] = _batch
