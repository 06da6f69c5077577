"""Any graph, with a coupling on each bond and a field on each site."""

import dataclasses
from typing import Any

import numpy as np

from jaxmc._core import checks
from jaxmc._core.text import warn
from jaxmc._core.tree import is_traced

MOST_SITES = 2**30


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Graph:
    """Any spins and bonds. With `simulate`'s J and B, ``H = -J Σ couplings[b] s_i s_j - Σ (B + fields[i]) s_i``.

    Args:
        bonds: Pairs of site numbers from 0, each bond once: a repeat, in either direction, adds its coupling and
            warns. Under `jit` they must be known; the rest may be traced.
        couplings: One number, or one a bond.
        fields: One number, or one a site.
        n_sites: By default, one more than the highest site in `bonds`.

    >>> triangle = mc.ising.Graph([(0, 1), (1, 2), (2, 0)], couplings=[1.0, 1.0, -1.0])
    >>> triangle.n_sites, round(float(mc.ising.exact.enumeration(triangle, 0.01)["energy"]), 3)
    (3, -0.333)
    """

    bonds: np.ndarray
    couplings: Any
    fields: Any
    n_sites: int

    def __init__(self, bonds: Any, couplings: Any = 1.0, fields: Any = 0.0, *, n_sites: int | None = None) -> None:
        pairs = _read_bonds(bonds)
        fewest = int(pairs.max()) + 1
        size = checks.count("n_sites", fewest if n_sites is None else n_sites, minimum=fewest, maximum=MOST_SITES)
        vars(self).update(
            bonds=pairs,
            couplings=_one_each("couplings", couplings, len(pairs)),
            fields=_one_each("fields", fields, size),
            n_sites=size,
        )
        _warn_of_repeats(pairs, size)

    @property
    def spin_shape(self) -> tuple[int, ...]:
        """The shape of one configuration."""
        return (self.n_sites,)


def has_fields(graph: Graph) -> bool:
    """Whether any site may have a field of its own."""
    return is_traced(graph.fields) or bool(graph.fields.any())


def bond_sizes(graph: Graph) -> np.ndarray:
    """The size of each coupling. Traced ones are guessed to be 1."""
    return np.broadcast_to(1.0 if is_traced(graph.couplings) else abs(graph.couplings), len(graph.bonds))


def _read_bonds(bonds: Any) -> np.ndarray:
    if is_traced(bonds):
        raise TypeError("bonds is traced, but it fixes the program's shape; pass a NumPy array or a list")
    pairs = np.asarray(bonds)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or pairs.dtype.kind not in "iu":
        raise ValueError(f"bonds has shape {pairs.shape} and type {pairs.dtype}; give pairs of whole site numbers")
    checks.require("bonds", pairs, lambda sites: sites >= 0, "site numbers from 0")
    loops = pairs[pairs[:, 0] == pairs[:, 1]]
    if loops.size:
        raise ValueError(f"bonds has {tuple(loops[0].tolist())}; join two different sites")
    return pairs.astype(np.int64)


def _warn_of_repeats(pairs: np.ndarray, n_sites: int) -> None:
    names = np.sort(pairs.min(1) * n_sites + pairs.max(1))
    repeats = names[1:][names[1:] == names[:-1]]
    if repeats.size:
        warn(
            f"bonds has {divmod(int(repeats[0]), n_sites)} more than once, in either direction, and the couplings of "
            f"repeats add up ({repeats.size:,} of the {len(pairs):,} bonds are repeats); list each bond once, as "
            "np.unique(np.sort(bonds, axis=1), axis=0) does, with the whole coupling that you mean"
        )


def _one_each(name: str, values: Any, length: int) -> Any:
    checks.finite(name, values)
    values = values if is_traced(values) else np.asarray(values, float)
    if np.shape(values) not in ((), (length,)):
        raise ValueError(f"{name} has shape {np.shape(values)}; give one number, or {length}")
    return values
