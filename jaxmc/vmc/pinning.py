"""Staged functions whose index arrays are part of the program.

The forward Laplacian skips zeros only if it knows, while tracing, which particles make up each pair.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, is_traced, static, struct


@struct
class Pinned:
    """`staged` has None in place of the captured arrays that `indices` holds by position, as plain data."""

    staged: Staged
    indices: tuple[tuple[int, str, tuple[int, ...], bytes], ...] = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        captured = list(self.staged.captured)
        for place, dtype, shape, data in self.indices:
            captured[place] = np.frombuffer(data, dtype).reshape(shape)
        return dataclasses.replace(self.staged, captured=captured)(*arguments)


def stage_pinned(function: Callable[..., PyTree], *examples: PyTree) -> Pinned:
    def folded(*arguments: PyTree) -> PyTree:
        # So that such calls as jnp.triu_indices run once, here, and not at every step.
        with jax.ensure_compile_time_eval():
            return function(*arguments)

    staged = stage(folded, *examples)
    known = {place: np.asarray(array) for place, array in enumerate(staged.captured) if _is_index(array)}
    others = [None if place in known else array for place, array in enumerate(staged.captured)]
    indices = tuple((place, array.dtype.name, array.shape, array.tobytes()) for place, array in known.items())
    return Pinned(dataclasses.replace(staged, captured=others), indices)


def _is_index(array: Any) -> bool:
    return not is_traced(array) and isinstance(array.dtype, np.dtype) and array.dtype.kind in "iub"
