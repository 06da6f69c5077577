"""What the spins sit on: a named lattice, or any graph."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import is_traced

KINDS = ("hypercubic", "triangular", "honeycomb")
BOUNDARIES = ("periodic", "open")
_MOST_SITES = 2**30
_BYTES_PER_BOND = 150

# A link joins site `a` of a cell to site `b` of the cell at an offset: (offset, a, b).
Link = tuple[tuple[int, ...], int, int]
_TRIANGLE_EDGES = ((1, 0), (0, 1), (1, -1))


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Graph:
    """Any spins and bonds. With `simulate`'s J and B, ``H = -J Σ couplings[b] s_i s_j - Σ (B + fields[i]) s_i``.

    Args:
        bonds: Pairs of site numbers from 0, each bond once. Under `jit` they must be known; the rest may be traced.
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
        size = checks.count("n_sites", fewest if n_sites is None else n_sites, minimum=fewest, maximum=_MOST_SITES)
        couplings, fields = _one_each("couplings", couplings, len(pairs)), _one_each("fields", fields, size)
        vars(self).update(bonds=pairs, couplings=couplings, fields=fields, n_sites=size)

    @property
    def spin_shape(self) -> tuple[int, ...]:
        """The shape of one configuration."""
        return (self.n_sites,)


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A regular lattice. Wherever one is asked for, a plain shape means the periodic hypercubic one.

    Attributes:
        shape: The sides, in cells. A honeycomb cell holds two spins, so its configurations end in an axis of 2.
        kind: "hypercubic" in any dimension, or "triangular" or "honeycomb" in two.
        boundary: "periodic" or "open".
        second_coupling: J2, between second neighbours. It is not multiplied by `simulate`'s `coupling`.

    >>> lattice = mc.ising.Lattice((4, 4), "honeycomb")
    >>> lattice.spin_shape, lattice.bonds.shape
    ((4, 4, 2), (48, 2))
    """

    shape: Any
    kind: str = "hypercubic"
    boundary: str = "periodic"
    second_coupling: Any = 0.0

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, KINDS)
        checks.choice("boundary", self.boundary, BOUNDARIES)
        checks.finite("second_coupling", self.second_coupling)
        if np.ndim(self.second_coupling):
            raise ValueError(f"second_coupling has shape {np.shape(self.second_coupling)}; give one number")
        sides = list(self.shape) if isinstance(self.shape, tuple | list | np.ndarray) else [self.shape]
        object.__setattr__(self, "shape", tuple(checks.count("shape", side) for side in sides))
        written = "x".join(map(str, self.shape)) or "empty"
        shortest = 3 if len(sides) == 1 and has_second_neighbours(self) and self.boundary == "periodic" else 2
        if not sides or min(self.shape) < shortest:
            raise ValueError(f"shape is {written}; make every side at least {shortest}")
        if self.kind != "hypercubic" and len(sides) != 2:
            raise ValueError(f"shape is {written}; give a {self.kind} lattice two sides")
        if self.n_sites > _MOST_SITES:
            raise ValueError(f"shape is {written}; use at most {_MOST_SITES:,} spins")

    @property
    def spin_shape(self) -> tuple[int, ...]:
        """The shape of one configuration."""
        return (*self.shape, 2) if self.kind == "honeycomb" else self.shape

    @property
    def n_sites(self) -> int:
        """The number of spins."""
        return math.prod(self.spin_shape)

    @property
    def bonds(self) -> np.ndarray:
        """Pairs of sites, numbered in C order: nearest neighbours, then second ones if they are coupled."""
        return np.concatenate([shell_bonds(self, shell) for shell in range(1 + has_second_neighbours(self))])


System = Lattice | Graph


def read_system(system: Any) -> System:
    return system if isinstance(system, Lattice | Graph) else Lattice(system)


def has_second_neighbours(lattice: Lattice) -> bool:
    return is_traced(lattice.second_coupling) or bool(lattice.second_coupling != 0)


def shell_bonds(lattice: Lattice, shell: int) -> np.ndarray:
    """The bonds between nearest (shell 0) or second (shell 1) neighbours."""
    return _shell_bonds(lattice.shape, lattice.kind, lattice.boundary, shell)


@functools.lru_cache(maxsize=4)
def _shell_bonds(shape: tuple[int, ...], kind: str, boundary: str, shell: int) -> np.ndarray:
    links = _links(kind, len(shape))[shell]
    require_memory("shape", "x".join(map(str, shape)), math.prod(shape) * len(links) * _BYTES_PER_BOND)
    cells, sides = np.indices(shape).reshape(len(shape), -1), np.array(shape)[:, None]
    per_cell = 2 if kind == "honeycomb" else 1
    bonds = []
    for offset, a, b in links:
        there = cells + np.array(offset)[:, None]
        exists = ((there >= 0) & (there < sides)).all(0) | (boundary == "periodic")
        ends = np.arange(cells.shape[1]), np.ravel_multi_index(tuple(there), shape, mode="wrap")
        bonds.append(np.stack([ends[0] * per_cell + a, ends[1] * per_cell + b], 1)[exists])
    return np.concatenate(bonds).astype(np.int32)


def _links(kind: str, n_dimensions: int) -> tuple[list[Link], list[Link]]:
    if kind == "triangular":
        return [(edge, 0, 0) for edge in _TRIANGLE_EDGES], [(edge, 0, 0) for edge in ((1, 1), (2, -1), (1, -2))]
    if kind == "honeycomb":
        nearest: list[Link] = [(edge, 1, 0) for edge in ((0, 0), (1, 0), (0, 1))]
        return nearest, [(edge, site, site) for edge in _TRIANGLE_EDGES for site in (0, 1)]
    axes = np.eye(n_dimensions, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)] or [2 * axes[0]]
    return [(tuple(axis), 0, 0) for axis in axes], [(tuple(diagonal), 0, 0) for diagonal in diagonals]


def _read_bonds(bonds: Any) -> np.ndarray:
    if is_traced(bonds):
        raise TypeError("bonds is traced, but it fixes the program's shape; pass a NumPy array or a list")
    pairs = np.asarray(bonds)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or pairs.dtype.kind not in "iu":
        raise ValueError(f"bonds has shape {pairs.shape} and type {pairs.dtype}; give pairs of whole site numbers")
    checks.require("bonds", pairs, lambda sites: sites >= 0, "site numbers from 0")
    if (loops := pairs[pairs[:, 0] == pairs[:, 1]]).size:
        raise ValueError(f"bonds has {tuple(loops[0].tolist())}; join two different sites")
    return pairs.astype(np.int64)


def _one_each(name: str, values: Any, length: int) -> Any:
    checks.finite(name, values)
    values = values if is_traced(values) else np.asarray(values, float)
    if np.shape(values) not in ((), (length,)):
        raise ValueError(f"{name} has shape {np.shape(values)}; give one number, or {length}")
    return values
