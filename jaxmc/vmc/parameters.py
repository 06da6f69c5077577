"""Tells the numbers to vary in a user's `params` from what must stay as it is: functions, counters and keys."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, flatten


@dataclasses.dataclass(frozen=True)
class Frame:
    """All of `params` but the numbers to vary.

    Attributes:
        fixed: Its leaves, with None for those that vary.
        module: The Flax linen module to which they were bound, if any.
    """

    structure: Any
    fixed: list[Any]
    module: Any

    def fill(self, varied: PyTree) -> PyTree:
        """`params` as the user gave them, with these numbers."""
        numbers = iter(jax.tree.leaves(varied))
        tree = self.structure.unflatten([next(numbers) if leaf is None else leaf for leaf in self.fixed])
        return tree if self.module is None else self.module.bind(tree)


def split_params(params: PyTree) -> tuple[PyTree, Frame]:
    """The same pytree with None for each leaf that is not varied, and what puts those back."""
    module = None
    if _is_a(params, "flax.linen", "Module"):
        if params.scope is None:
            name = type(params).__name__
            raise TypeError(f"params is a {name} with no variables; pass those of its init, or module.bind(variables)")
        module, params = params.unbind()
    leaves, structure = flatten(params)
    marked = list(zip(leaves, _which_vary(params), strict=True))
    varied = structure.unflatten([leaf if varies else None for leaf, varies in marked])
    return varied, Frame(structure, [None if varies else leaf for leaf, varies in marked], module)


def _which_vary(params: PyTree) -> list[bool]:
    """For each leaf. Within a module its library's own rule holds; elsewhere even an integer is a parameter."""

    def is_module(node: Any) -> bool:
        return _is_a(node, "equinox", "Module") or _is_a(node, "flax.nnx", "Variable")

    def in_node(node: Any) -> list[bool]:
        if not is_module(node):
            return [not callable(node) and not _has_dtype(node, jax.dtypes.prng_key)]
        is_frozen = _is_a(node, "flax.nnx", "Variable") and not _is_a(node, "flax.nnx", "Param")
        return [_has_dtype(leaf, jnp.inexact) and not is_frozen for leaf in jax.tree.leaves(node)]

    return [varies for node in jax.tree.leaves(params, is_leaf=is_module) for varies in in_node(node)]


def _has_dtype(leaf: Any, kind: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, kind)


def _is_a(node: Any, library: str, name: str) -> bool:
    """A library that the user has not imported cannot have made the node."""
    return isinstance(node, getattr(sys.modules.get(library), name, ()))
