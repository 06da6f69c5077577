"""Sorts the sites of an uneven graph into bands of like degree. In one table, each would cost as much as a hub."""

import dataclasses
import functools
from typing import Self

import numpy as np

from jaxmc._core.tree import static, struct
from jaxmc.graphs.colouring import Rows, colour_sets
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.tables import Listed, Tables, tables_of, tabulate
from jaxmc.graphs.weave import Weave

# In entries of a table: what a site costs apart from its bonds, and the least that a band must save.
_SITE_COST = 20
_LEAST_SAVING = 2000
_LEAST_PART_SAVED = 0.05
_MOST_BANDS = 5
_WOVEN_ROWS = Rows(multiple=1)  # A slot is whole vectors by itself.


@struct
class Bands(Listed):
    """All slots lie in one row, of which each band has a stretch, and sweeps it in colours of its own."""

    tables: tuple[Tables, ...]
    weave: Weave = static(default=Weave())

    @property
    def bands(self) -> tuple[Tables, ...]:
        return self.tables

    @property
    def sweep_launches(self) -> int:
        return sum(band.sweep_launches for band in self.tables)

    def woven(self, width: int) -> Self:
        return dataclasses.replace(super().woven(width), tables=tuple(band.woven(width) for band in self.tables))


def bands_of(graph: Graph) -> Listed:
    """Plain tables, if one band will do."""
    return _graph_bands(graph.bonds.tobytes(), graph.n_sites) or tables_of(graph)


@functools.lru_cache(maxsize=4)
def _graph_bands(bond_bytes: bytes, n_sites: int) -> Bands | None:
    bonds = np.frombuffer(bond_bytes, np.int64).reshape(-1, 2)
    degrees = np.bincount(bonds.ravel(), minlength=n_sites)
    tops = _choose_top_degrees(degrees)
    if len(tops) == 1:
        return None
    band_of_site = np.searchsorted(tops, degrees)
    tables = tabulate(bonds, [_colour_band(bonds, band_of_site == band) for band in range(len(tops))], len(bonds))

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(band, field).ravel() for band in tables])[None]

    halves = None if tables[0].halves is None else joined("halves")
    return Bands(joined("sites"), tables[0].places, halves, tuple(tables))


def _choose_top_degrees(degrees: np.ndarray) -> np.ndarray:
    """The highest degree in each band, rising. Bands are split, the best split first, while that pays."""
    present, counts = np.unique(degrees, return_counts=True)
    n_up_to = np.cumsum(counts)
    is_top = present == present[-1]
    while is_top.sum() < _MOST_BANDS:
        padded = present[is_top][np.searchsorted(present[is_top], present)]
        n_in_lower_bands = np.maximum.accumulate(np.where(is_top, n_up_to, 0))
        savings = (n_up_to - n_in_lower_bands) * (padded - present)
        cost = counts @ (padded + _SITE_COST)
        if savings.max() < max(_LEAST_PART_SAVED * cost, _LEAST_SAVING):
            break
        is_top[savings.argmax()] = True
    return present[is_top]


def _colour_band(bonds: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Only the bonds within a band constrain its colours."""
    members = np.flatnonzero(is_member)
    within = np.searchsorted(members, bonds[is_member[bonds].all(1)])
    layout = colour_sets(within, len(members), _WOVEN_ROWS)
    return np.where(layout >= 0, members[layout], -1)
