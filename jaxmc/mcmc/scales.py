"""A step for each coordinate, and how a state carries such steps from one run to the next."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, default_float


def read_step_size(step_size: Any) -> PyTree:
    """One number, or a pytree of arrays. A list of numbers is one array."""
    tree = jax.tree.map(checks.as_array, step_size, is_leaf=checks.is_number_list)
    if not jax.tree.leaves(tree):
        raise ValueError(f"step_size is {step_size!r}; give one number, or one for each part of a position")
    return jax.tree.map(lambda leaf: checks.real_array("step_size", leaf, checks.POSITIVE), tree)


def is_one_number(step_size: PyTree) -> bool:
    return hasattr(step_size, "shape") and step_size.shape == ()


def first_step_size(step_size: PyTree, position: PyTree) -> PyTree:
    """What a state holds: one number if that was given, else an array for each of the position's."""
    return jnp.asarray(step_size, default_float()) if is_one_number(step_size) else like(position, step_size)


def like(position: PyTree, step_size: PyTree) -> PyTree:
    """The step of every coordinate. A step stands for the whole part of the position that is in its place."""

    def for_part(step: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(step, default_float()), jnp.shape(x)), part)

    try:
        return jax.tree.map(for_part, step_size, position)
    except ValueError:
        given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (step_size, position))
        raise ValueError(
            f"step_size has the shapes {given}; give one number, or those of a position, {wanted}"
        ) from None


def split(step_size: PyTree) -> tuple[jax.Array, PyTree]:
    """A usual size, and what multiplies it for each coordinate."""
    logs = jnp.concatenate([jnp.log(leaf).ravel() for leaf in jax.tree.leaves(step_size)])
    size = jnp.exp(logs.mean())
    return size, jax.tree.map(lambda leaf: leaf / size, step_size)


class Scaled:
    """Adds `scales` to a named tuple without adding a field, so that the state still unpacks as it does alone."""

    step_size: Any
    scales: PyTree = None

    def _replace(self, **changes: Any) -> Any:
        return with_scales(without_scales(self)._replace(**changes), self.scales)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_scales, (without_scales(self), self.scales)


def with_scales(state: Any, scales: PyTree) -> Any:
    """A state whose steps are its `step_size` times `scales`."""
    plain: Any = type(state)
    scaled = _scaled_type(plain)(*state)
    scaled.scales = scales
    return scaled


def without_scales(state: Any) -> Any:
    return type(state).__bases__[1](*state) if issubclass(type(state), Scaled) else state


@functools.cache
def _scaled_type(plain: Any) -> Any:
    scaled = type(plain.__name__, (Scaled, plain), {})
    names = [*plain._fields, "scales"]

    def with_keys(state: Any) -> tuple[list[Any], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(state, name)) for name in names], None

    def unflatten(_: None, children: Any) -> Any:
        *fields, scales = children
        return with_scales(plain(*fields), scales)

    jax.tree_util.register_pytree_with_keys(scaled, with_keys, unflatten)
    return scaled
