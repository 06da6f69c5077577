"""Gset files and edge lists, as numbered pairs. What could be read in two ways is refused, with its line."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc._core.text import warn
from jaxmc.graphs.reading.columns import Table, find_table
from jaxmc.graphs.reading.edges import Edges, number_labels
from jaxmc.graphs.reading.lines import Row, are_numbers, read_rows, read_weights, whole_number

MOST_LISTED_SITES = 2**24


def read_entries(path: str | os.PathLike[str]) -> tuple[Edges, list[Row]]:
    """Every row as it stands, and where it stands. The labels are the file's own numbers or names."""
    table = find_table(read_rows(Path(path).expanduser()))
    rows = table.rows
    if not rows:
        raise ValueError(f"{path} has no bonds; give each a line with two sites and perhaps a weight, as in '1 2 -0.5'")
    weights = np.array(read_weights(rows, 2)) if len(rows[0].cells) == 3 else None
    ends = _read_ends(rows)
    return number_labels(ends, weights, _find_labels(table, ends)), rows


def read_bonds(path: str | os.PathLike[str]) -> Edges:
    """Each bond once. A file may list every one in both directions, as an adjacency matrix does."""
    edges, rows = read_entries(path)
    pairs = edges.pairs
    if (loops := np.flatnonzero(pairs[:, 0] == pairs[:, 1])).size:
        raise rows[loops[0]].fault("it joins a site to itself; remove it, or read the file as a QUBO")

    _, firsts, bond_of_row = np.unique(np.sort(pairs, 1), axis=0, return_index=True, return_inverse=True)
    first_of_row = firsts[bond_of_row.ravel()]
    repeats = np.flatnonzero(first_of_row != np.arange(len(pairs)))
    if not repeats.size:
        return edges
    weights = np.ones(len(pairs)) if edges.weights is None else edges.weights
    is_mirrored = len(np.unique(pairs, axis=0)) == len(pairs) == 2 * len(firsts)
    if is_mirrored and (weights == weights[first_of_row]).all():
        warn(f"{path} lists every bond in both directions; each is taken once, with the weight of one line")
        kept = np.sort(firsts)
        return Edges(pairs[kept], weights[kept], edges.labels)
    repeat = repeats[np.argmax(weights[repeats] != weights[first_of_row[repeats]])]
    raise rows[repeat].fault(
        f"it repeats the bond of line {rows[first_of_row[repeat]].number}, and may add to it or replace it; "
        "list each bond once, with its whole weight"
    )


def _read_ends(rows: list[Row]) -> list[Any]:
    """Whole numbers, or else names. A stray word in a column of numbers is more likely a slip than a name."""
    numbers = [(whole_number(row.cells[0]), whole_number(row.cells[1])) for row in rows]
    strays = [[row for row, pair in zip(rows, numbers, strict=True) if pair[side] is None] for side in (0, 1)]
    if not any(strays):
        return numbers
    if all(" " in row.cells[0] and are_numbers(row.cells[0].split()) for row in rows):
        raise rows[0].fault("it has both blanks and another separator between its values; use one kind")
    n_strays = len(strays[0]) + len(strays[1])
    for side, own in enumerate(strays):
        if own and n_strays < len(rows):
            raise own[0].fault(f"{own[0].cells[side]!r} is no whole number, as most sites are; mend it, or put # first")
    return [row.cells[:2] for row in rows]


def _find_labels(table: Table, ends: list[Any]) -> Any:
    """The sites in order, with those that have no bond; None if they are names."""
    named = {site for pair in ends for site in pair}
    are_numbered = isinstance(ends[0][0], int)
    if table.counts is not None:
        n_sites = _check_counts(table.counts, len(ends))
        if are_numbered:
            return _counted_sites(table, ends, n_sites)
    if not are_numbered:
        return None
    span = range(min(named), max(named) + 1)
    if span.start not in (0, 1) or span.stop > 2 * len(named):
        return sorted(named)
    if unnamed := [site for site in span if site not in named]:
        warn(
            f"{table.rows[0].path} numbers its sites from {span[0]} to {span[-1]}, but no line has {unnamed[0]}; "
            f"such sites ({len(unnamed):,} in all) are kept, with no bonds"
        )
    return span


def _check_counts(counts: Row, n_rows: int) -> int:
    """The number of sites."""
    n_sites, *_, n_bonds = (whole_number(cell) or 0 for cell in counts.cells)
    if n_bonds != n_rows:
        raise counts.fault(
            f"read as the numbers of sites and bonds, it promises {n_bonds:,} bonds, but {n_rows:,} follow; "
            "check that the file is whole, and mend this line or put # before it"
        )
    if n_sites > MOST_LISTED_SITES:
        raise counts.fault(f"it promises {n_sites:,} sites; a file may have at most {MOST_LISTED_SITES:,}")
    return n_sites


def _counted_sites(table: Table, ends: list[Any], n_sites: int) -> range:
    first = 0 if any(0 in pair for pair in ends) else 1
    sites = range(first, first + n_sites)
    for row, pair in zip(table.rows, ends, strict=True):
        if pair[0] not in sites or pair[1] not in sites:
            raise row.fault(
                f"the file counts {n_sites:,} sites from {first}, so they end at {sites.stop - 1}; "
                "mend this line, or the number of sites"
            )
    return sites
