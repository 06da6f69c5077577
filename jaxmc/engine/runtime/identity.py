"""Tells whether a checkpoint was made with the same user functions, which its settings cannot describe."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.engine.runtime.checkpoint import Saved, digest, versions


class Identity:
    """A job's functions, known by the numbers that they captured and by a few of their results.

    Args:
        functions: A pytree that holds the staged functions.
        probe: Returns those results. It is called at most once, and only if there is a checkpoint.
    """

    def __init__(self, functions: PyTree, probe: Callable[[], PyTree]) -> None:
        self._functions = functions
        self._probe = probe

    def fields(self) -> dict[str, object]:
        """What a snapshot's position holds of it."""
        return {"captured": digest(self._functions), "probe": [repr(float(size)) for size in self._result_sizes]}

    def require_same(self, saved: Saved) -> None:
        """Captured numbers must match exactly, but only the same versions trace a function the same way.

        Results are compared loosely under any version, because they may come from other hardware.
        """
        then = np.array(saved.position["probe"], float)
        now = self._result_sizes
        same = then.shape == now.shape and np.allclose(then, now, rtol=1e-3, atol=1e-5, equal_nan=True)
        if saved.header["written_by"] == versions():
            same = same and saved.position["captured"] == digest(self._functions)
        if not same:
            raise saved.mismatch("one of the job's functions, or a number that it uses, has changed")

    @functools.cached_property
    def _result_sizes(self) -> np.ndarray:
        numbers = [leaf for leaf in jax.tree.leaves(self._probe()) if jnp.issubdtype(leaf.dtype, np.number)]
        sizes = [np.abs(np.asarray(leaf)).astype(float) for leaf in numbers]
        return np.array([size[np.isfinite(size)].sum() for size in sizes])
