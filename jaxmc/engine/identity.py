"""Tells whether a checkpoint was made with the same user functions, which its settings cannot describe."""

import jax
import numpy as np

from jaxmc._tree import PyTree
from jaxmc.engine.checkpoint import Saved, digest, versions


def fingerprint(functions: PyTree, probe: PyTree) -> dict[str, object]:
    """Fields for a snapshot's position: the numbers that staged `functions` captured, and some of their results."""
    return {"captured": digest(functions), "probe": [repr(float(value)) for value in _summarise(probe)]}


def require_same_functions(saved: Saved, functions: PyTree, probe: PyTree) -> None:
    """Captured numbers must match exactly, but only the same versions trace a function the same way.

    Results are compared loosely under any version, because they may come from other hardware.
    """
    then, now = np.array(saved.position["probe"], float), _summarise(probe)
    same_results = then.shape == now.shape and np.allclose(then, now, rtol=1e-3, atol=1e-5, equal_nan=True)
    comparable = saved.header["written_by"] == versions()
    if not same_results or (comparable and saved.position["captured"] != digest(functions)):
        raise saved.mismatch("one of the job's functions, or a number that it uses, has changed")


def _summarise(probe: PyTree) -> np.ndarray:
    leaves = [leaf for leaf in jax.tree.leaves(probe) if jax.numpy.issubdtype(leaf.dtype, np.number)]
    sizes = [np.abs(np.asarray(leaf)).astype(float) for leaf in leaves]
    return np.array([size[np.isfinite(size)].sum() for size in sizes])
