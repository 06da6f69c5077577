"""The bonds of a system in the form that packed spins need: a few classes of site, and masks that tell them apart.

The cost of a flip depends only on the spin, and on how many bonds of each strength are broken. Where a site has fewer
bonds than the others, its gaps count in pairs as one broken and one satisfied bond, which cancel. A gap that is left
over counts as satisfied, and puts the site in a class of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import default_float, is_traced, static, struct
from jaxmc.graphs.colouring import Rows
from jaxmc.graphs.geometry import Geometry
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice, count_neighbours
from jaxmc.graphs.systems import System, nearest_bonds
from jaxmc.graphs.tables import Tables, bare_lattice, graph_tables, tables_of
from jaxmc.ising.packed import bits
from jaxmc.thermal.interactions import Point

_MOST_NEIGHBOURS = 16
PACKED_ROWS = Rows(pass_cost=128)  # A packed site is so cheap that a row costs as much as many.


class Shell(NamedTuple):
    """Bonds of one strength: the directions that they take, and whether some site has a gap left over."""

    degree: int
    has_odd_gaps: bool = False


class Masks(NamedTuple):
    """Woven words, each with a first axis of colours. An axis along which nothing varies has length 1.

    Attributes:
        signs: The lanes in which a bond is broken between equal spins, of shape (colours, groups, degree, slots).
        odd: For each shell, the slots with a gap left over, or None.
        is_site: The slots that are no padding.
        half: Those of one sublattice, or None.
    """

    signs: jax.Array
    odd: list[jax.Array | None]
    is_site: jax.Array
    half: jax.Array | None


@struct
class Wiring:
    """
    Attributes:
        strength: The size of each coupling that J multiplies.
        second_coupling: That of the second shell, or None.
        n_bonds: Those of each shell.
        is_bond: False for gaps, of shape (colours, degree, slots); None if there are none and no bond is negative.
        is_inverted: The bonds that are negative, and the gaps that count as broken; None with `is_bond`.
    """

    shells: tuple[Shell, ...] = static()
    strength: Any
    second_coupling: Any
    n_bonds: Any
    is_bond: Any = None
    is_inverted: Any = None

    @property
    def n_classes(self) -> int:
        return 2 * math.prod((shell.degree + 1) * (1 + shell.has_odd_gaps) for shell in self.shells)

    @property
    def first_directions(self) -> np.ndarray:
        return np.cumsum([0, *(shell.degree for shell in self.shells[:-1])])

    def couplings(self, point: Point) -> list[jax.Array]:
        return [point.coupling * self.strength, self.second_coupling][: len(self.shells)]

    def flip_costs(self, point: Point) -> jax.Array:
        """ΔE / T for each class. Its axes are the spin, up or down, and then those of the `counters`."""
        pull = jnp.zeros((), point.coupling.dtype)
        for shell, coupling in zip(self.shells, self.couplings(point), strict=True):
            satisfied_less_broken = np.arange(shell.degree, -shell.degree - 1, -2)
            less_odd_gap = satisfied_less_broken - np.arange(1 + shell.has_odd_gaps)[:, None]
            own = abs(coupling) * less_odd_gap.astype(pull.dtype)
            pull = pull[..., None, None] + own[(None,) * pull.ndim]
        return 2 * jnp.stack([pull + point.field, pull - point.field]) / point.temperature

    def counters(self, broken: Sequence[jax.Array], masks: Masks, *, up_to_half: bool) -> list[list[jax.Array]]:
        """For `bits.pick`, two for each shell: whether a gap is left over, and how many bonds are broken."""
        counters = []
        for shell, first, odd in zip(self.shells, self.first_directions, masks.odd, strict=True):
            most = (shell.degree + 1) // 2 if up_to_half else shell.degree
            counters += [[] if odd is None else [odd], bits.at_least(broken[first : first + shell.degree], most)]
        return counters

    def masks(self, geometry: Geometry, point: Point, quenched: jax.Array | None) -> Masks:
        """`quenched` has the lanes of a glass's negative bonds, in the shape (units, colours, degree, slots)."""
        weave = geometry.weave

        def spread(table: Any) -> jax.Array:
            return weave.spread(bits.mask(table))[:, None]

        degrees = np.array([shell.degree for shell in self.shells])
        are_negative = jnp.repeat(jnp.stack(self.couplings(point)) < 0, degrees)
        signs = spread(jnp.broadcast_to(are_negative[None, :, None], (geometry.n_colours, geometry.degree, 1)))
        if quenched is not None:
            signs ^= weave.weave(quenched).swapaxes(0, 1)
        if self.is_bond is not None:
            signs = (signs & spread(self.is_bond)) ^ spread(self.is_inverted)

        odd = [
            spread(self._of_shell(~self.is_bond, number).sum(1) % 2 == 1) if shell.has_odd_gaps else None
            for number, shell in enumerate(self.shells)
        ]
        half = None if geometry.sublattice is None else spread(geometry.sublattice)
        return Masks(signs, odd, spread(geometry.is_site), half)

    def energy(self, point: Point, n_broken: jax.Array, from_first_colour: bool) -> jax.Array:
        """That of the bonds, from counts of shape (shells, chains), made at the first colour's sites or else at all."""
        energy = 0
        for number, coupling in enumerate(self.couplings(point)):
            n_counted = n_broken[number]
            if self.is_bond is not None:
                broken_gaps = self._of_shell(self.is_inverted & ~self.is_bond, number)
                n_counted -= (broken_gaps[:1] if from_first_colour else broken_gaps).sum(dtype=np.uint32)
            n_each_once = n_counted if from_first_colour else n_counted >> 1
            energy -= abs(coupling) * (self.n_bonds[number] - 2 * n_each_once.astype(coupling.dtype))
        return jnp.asarray(energy)

    def _of_shell(self, table: Any, number: int) -> Any:
        first = self.first_directions[number]
        return table[:, first : first + self.shells[number].degree]


def wire_evenly(lattice: Lattice) -> Wiring:
    """For a periodic lattice with nearest neighbours alone."""
    degree, _ = count_neighbours(lattice)
    return Wiring((Shell(degree),), _float(1), None, _float([lattice.n_sites * degree / 2]))


def wire(system: System) -> tuple[Tables, Wiring] | None:
    """None for a graph whose bonds are unequal or many, or that has fields of its own.

    The last few are remembered, by all but the strengths of their bonds, which may be traced.
    """
    if isinstance(system, Graph):
        if not _suits_words(system):
            return None
        signs = np.broadcast_to(np.sign(system.couplings), len(system.bonds)).astype(np.int8)
        tables, wiring = _wire_graph(system.bonds.tobytes(), system.n_sites, signs.tobytes())
        strength = abs(system.couplings).max()
    else:
        tables, wiring = _wire_lattice(bare_lattice(system))
        strength = 1
    second = _float(system.second_coupling) if isinstance(system, Lattice) and len(wiring.shells) == 2 else None
    numbers = {"strength": _float(strength), "second_coupling": second, "n_bonds": _float(wiring.n_bonds)}
    return tables, dataclasses.replace(wiring, **numbers)


@functools.lru_cache(maxsize=4)
def _wire_graph(bond_bytes: bytes, n_sites: int, sign_bytes: bytes) -> tuple[Tables, Wiring]:
    signs = np.frombuffer(sign_bytes, np.int8)
    return _wire(graph_tables(bond_bytes, n_sites, PACKED_ROWS), np.where(signs == 0, -1, 0), signs)


@functools.lru_cache(maxsize=4)
def _wire_lattice(lattice: Lattice) -> tuple[Tables, Wiring]:
    shell_of_bond = (np.arange(len(lattice.bonds)) >= len(nearest_bonds(lattice))).astype(int)
    return _wire(tables_of(lattice, PACKED_ROWS), shell_of_bond, np.ones(len(shell_of_bond)))


def _suits_words(graph: Graph) -> bool:
    if is_traced(graph.couplings, graph.fields) or graph.fields.any():
        return False
    sizes = np.unique(abs(graph.couplings))
    return np.count_nonzero(sizes) == 1 and np.bincount(graph.bonds.ravel()).max() <= _MOST_NEIGHBOURS


def _wire(tables: Tables, shell_of_bond: np.ndarray, signs: np.ndarray) -> tuple[Tables, Wiring]:
    """The wiring still lacks its strengths."""
    tables, degrees = tables.by_shells(shell_of_bond, n_shells=shell_of_bond.max() + 1)
    is_gap = (tables.bonds < 0) & tables.is_site[:, None]
    gaps_by_shell = np.split(is_gap, np.cumsum(degrees[:-1], dtype=int), 1)
    shells = tuple(Shell(gaps.shape[1], bool((gaps.sum(1) % 2).any())) for gaps in gaps_by_shell)

    is_second_of_pair = np.concatenate([gaps & (gaps.cumsum(1) % 2 == 0) for gaps in gaps_by_shell], 1)
    is_inverted = np.where(tables.bonds < 0, is_second_of_pair, signs[tables.bonds] < 0)
    masks = (tables.bonds >= 0, is_inverted) if is_gap.any() or is_inverted.any() else ()
    n_bonds = np.bincount(shell_of_bond[shell_of_bond >= 0])
    return tables, Wiring(shells, None, None, n_bonds, *masks)


def _float(values: Any) -> Any:
    return (jnp if is_traced(values) else np).asarray(values, default_float())
