"""The regular lattices, and their bonds."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import is_traced
from jaxmc.graphs.graph import MOST_SITES

KINDS = ("hypercubic", "triangular", "honeycomb")
BOUNDARIES = ("periodic", "open")
_BYTES_PER_BOND = 150
_TRIANGLE_EDGES = ((1, 0), (0, 1), (1, -1))
_TRIANGLE_SECOND_EDGES = ((1, 1), (2, -1), (1, -2))
_HONEYCOMB_EDGES = ((0, 0), (1, 0), (0, 1))


class _Link(NamedTuple):
    """Joins the site `origin` of each cell to the site `target` of the cell at `offset` from it."""

    offset: tuple[int, ...]
    origin: int = 0
    target: int = 0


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
        if getattr(self.shape, "ndim", 0) > 1:
            raise ValueError(
                f"shape is an array of shape {self.shape.shape}; give the sides of a lattice, Graph(bonds) for a list "
                "of bonds, or Graph.from_matrix(matrix)"
            )
        sides = list(self.shape) if isinstance(self.shape, tuple | list | np.ndarray) else [self.shape]
        object.__setattr__(self, "shape", tuple(checks.count("shape", side) for side in sides))
        self._check_shape()

    def _check_shape(self) -> None:
        written = write_shape(self.shape)
        is_ring = len(self.shape) == 1 and self.boundary == "periodic"
        # On a ring of two, a site would be its own second neighbour.
        shortest = 3 if is_ring and has_second_neighbours(self) else 2
        if not self.shape or min(self.shape) < shortest:
            raise ValueError(f"shape is {written}; make every side at least {shortest}")
        if self.kind != "hypercubic" and len(self.shape) != 2:
            raise ValueError(f"shape is {written}; give a {self.kind} lattice two sides")
        if self.n_sites > MOST_SITES:
            raise ValueError(f"shape is {written}; use at most {MOST_SITES:,} spins")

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
        shells = (0, 1) if has_second_neighbours(self) else (0,)
        return np.concatenate([shell_bonds(self, shell) for shell in shells])


def write_shape(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape)) or "empty"


def has_second_neighbours(lattice: Lattice) -> bool:
    return is_traced(lattice.second_coupling) or bool(lattice.second_coupling != 0)


def count_neighbours(lattice: Lattice) -> list[int]:
    """The nearest and the second ones of a site that is far from any edge."""
    per_cell = 2 if lattice.kind == "honeycomb" else 1
    shells = _nearest_links, _second_links
    return [2 * len(links(lattice.kind, len(lattice.shape))) // per_cell for links in shells]


def shell_bonds(lattice: Lattice, shell: int) -> np.ndarray:
    """The bonds between nearest (shell 0) or second (shell 1) neighbours."""
    return _shell_bonds(lattice.shape, lattice.kind, lattice.boundary, shell)


def first_axis_steps(lattice: Lattice) -> np.ndarray:
    """For each bond of a periodic lattice, how many lines of cells along the first axis it leads across."""
    links = _nearest_links(lattice.kind, len(lattice.shape))
    if has_second_neighbours(lattice):
        links += _second_links(lattice.kind, len(lattice.shape))
    steps = [link.offset[0] + (link.target - link.origin) / 3 for link in links]
    return np.repeat(steps, math.prod(lattice.shape))


@functools.lru_cache(maxsize=4)
def _shell_bonds(shape: tuple[int, ...], kind: str, boundary: str, shell: int) -> np.ndarray:
    links = _second_links(kind, len(shape)) if shell else _nearest_links(kind, len(shape))
    n_cells = math.prod(shape)
    require_memory("shape", write_shape(shape), n_cells * len(links) * _BYTES_PER_BOND)
    cells = np.indices(shape).reshape(len(shape), n_cells)
    sides = np.array(shape)[:, None]
    per_cell = 2 if kind == "honeycomb" else 1

    def bonds_along(link: _Link) -> np.ndarray:
        reached = cells + np.array(link.offset)[:, None]
        origins = np.arange(n_cells) * per_cell + link.origin
        targets = np.ravel_multi_index(tuple(reached), shape, mode="wrap") * per_cell + link.target
        pairs = np.stack([origins, targets], 1)
        is_inside = ((reached >= 0) & (reached < sides)).all(0)
        return pairs if boundary == "periodic" else pairs[is_inside]

    return np.concatenate([bonds_along(link) for link in links]).astype(np.int32)


def _nearest_links(kind: str, n_dimensions: int) -> list[_Link]:
    if kind == "triangular":
        return [_Link(edge) for edge in _TRIANGLE_EDGES]
    if kind == "honeycomb":
        return [_Link(edge, origin=1, target=0) for edge in _HONEYCOMB_EDGES]
    return [_Link(tuple(axis)) for axis in np.eye(n_dimensions, dtype=int)]


def _second_links(kind: str, n_dimensions: int) -> list[_Link]:
    if kind == "triangular":
        return [_Link(edge) for edge in _TRIANGLE_SECOND_EDGES]
    if kind == "honeycomb":
        return [_Link(edge, site, site) for edge in _TRIANGLE_EDGES for site in (0, 1)]
    if n_dimensions == 1:
        return [_Link((2,))]
    planes = itertools.combinations(np.eye(n_dimensions, dtype=int), 2)
    return [_Link(tuple(first + sign * second)) for first, second in planes for sign in (1, -1)]
