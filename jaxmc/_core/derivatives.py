"""Refuses a derivative that JAX would get silently wrong."""

from typing import NoReturn

import jax

from jaxmc._core.tree import PyTree, is_traced


def refuse_derivatives(tree: PyTree, message: str) -> PyTree:
    """The same values. Differentiating them raises a TypeError with this message."""

    @jax.custom_jvp
    def same(tree: PyTree) -> PyTree:
        return tree

    @same.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise TypeError(message)

    return same(tree) if is_traced(tree) else tree
