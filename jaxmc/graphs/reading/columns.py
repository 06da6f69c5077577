"""Finds the bonds among a file's rows: below any titles and headings, and in the right columns."""

import collections
import itertools
import re
from typing import NamedTuple

from jaxmc.graphs.reading.lines import Row, is_number, whole_number

_SITE_HEADING = re.compile(
    r"(source|target|from|to|src|dst|start|end|head|tail|row|col|column|node|vertex|site|spin).*"
)
_LETTER_HEADINGS = (["i", "j"], ["u", "v"], ["v1", "v2"], ["n1", "n2"], ["id1", "id2"])
_WEIGHT_HEADING = re.compile(r".*(weight|coupling|value|cost|strength).*|w|wij|jij|qij")


class Table(NamedTuple):
    """Rows of two sites and perhaps a weight, and the row of counts above them, if there is surely one."""

    rows: list[Row]
    counts: Row | None


def find_table(rows: list[Row]) -> Table:
    if any(row.cells[0] == "p" and len(row.cells) >= 4 for row in rows):
        return _dimacs_table(rows)
    headings = _find_headings(rows)
    first = _first_bond(rows) if headings is None else headings + 1
    body = rows[first:]
    above = [row for row in rows[:first] if _are_counts(row)]
    if first > 0:
        body = _in_order(rows[first - 1], [row for row in body if row.cells != rows[first - 1].cells])
    if headings is None:
        body = _without_margin(body)
    counts = above[-1] if above else None
    if headings is None and len(body) > 1 and _are_counts(body[0]) and _are_surely_counts(body[0], body[1:]):
        counts, *body = body
    _check_widths(body)
    return Table(body, counts)


def _dimacs_table(rows: list[Row]) -> Table:
    """Lines begin with c for a comment, p for the counts, and e or a for a bond."""
    counts = next(row for row in rows if row.cells[0] == "p" and len(row.cells) >= 4)
    if len(counts.cells) != 4 or not _are_counts(counts._replace(cells=counts.cells[2:])):
        raise counts.fault("expected the numbers of sites and bonds; write it as in 'p edge 800 1600'")
    others = (row for row in rows if row.cells[0] not in ("c", "p"))
    body = [row._replace(cells=row.cells[1:]) if row.cells[0] in ("e", "a") else row for row in others]
    _check_widths(body)
    return Table(body, counts._replace(cells=counts.cells[2:]))


def _words(row: Row) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.lower()) for cell in row.cells]


def _site_columns(words: list[str]) -> list[int]:
    for letters in _LETTER_HEADINGS:
        if set(letters) <= set(words):
            return [words.index(letter) for letter in letters]
    return [column for column, word in enumerate(words) if _SITE_HEADING.fullmatch(word)]


def _find_headings(rows: list[Row]) -> int | None:
    """The place of a row that names the columns of sites. None comes below a bond."""
    first_bond = _first_bond(rows)
    for place, (row, below) in enumerate(itertools.pairwise(rows)):
        if _is_heading(row, below):
            return place
        if place >= first_bond and len(row.cells) == len(rows[-1].cells):
            break
    return None


def _is_heading(row: Row, below: Row) -> bool:
    """Sites too may be called node1 and node2, but then so are those below."""
    if any(map(is_number, row.cells)):
        return False
    words = _words(row)
    sites = _site_columns(words)
    is_plain = {words[column] for column in sites} in ({"source", "target"}, {"from", "to"})
    return is_plain or (len(sites) == 2 and not _site_columns(_words(below)))


def _first_bond(rows: list[Row]) -> int:
    """Titles and headings have words where most rows have numbers."""

    def pattern(row: Row) -> tuple[bool, ...]:
        return tuple(map(is_number, row.cells))

    usual = collections.Counter(map(pattern, rows[:-200:-1])).most_common(1)[0][0] if rows else ()
    bonds = [row for row in rows if pattern(row) == usual]

    def is_title(row: Row) -> bool:
        own = pattern(row)
        if all(own):
            return len(own) == 1
        if len(own) != len(usual):
            return own[:2] != usual[:2] or len(own) > 3
        return any(usual) and not any(own) and not any(set(row.cells[:2]) & set(other.cells[:2]) for other in bonds)

    return next((place for place, row in enumerate(rows) if not is_title(row)), len(rows))


def _in_order(headings: Row, body: list[Row]) -> list[Row]:
    """The columns that the headings name as sites and weight. If they name none, all stay as they are."""
    words = _words(headings)
    sites = _site_columns(words)
    if len(sites) == 1 and len(words) == 2 and _WEIGHT_HEADING.fullmatch(words[1]):
        raise headings.fault("it heads only one column of sites; give each bond both its ends")
    if len(sites) != 2 or not body:
        return body
    others = [column for column, word in enumerate(words) if word and column not in sites]
    weights = [column for column in others if _WEIGHT_HEADING.fullmatch(words[column])]
    if not weights and others == [2] and sites == [0, 1]:
        weights = others
    if len(weights) > 1 or (others and not weights):
        raise headings.fault("it is unclear which column holds the weights; head one 'weight', or keep only the sites")
    columns = [*sites, *weights]
    for row in body:
        if not max(columns) < len(row.cells) <= len(words):
            raise row.fault(f"it has {len(row.cells)} values under {len(words)} headings; give one under each")
    return [row._replace(cells=[row.cells[column] for column in columns]) for row in body]


def _without_margin(body: list[Row]) -> list[Row]:
    """A spreadsheet's table need not begin in its first column."""
    while body and not any(row.cells[0] for row in body):
        body = [row._replace(cells=row.cells[1:]) for row in body]
    return body


def _are_counts(row: Row) -> bool:
    return len(row.cells) in (2, 3) and all(whole_number(cell) is not None for cell in row.cells)


def _are_surely_counts(first: Row, rest: list[Row]) -> bool:
    """Gset's first line is 'sites bonds', and Matrix Market's 'sites sites bonds'. Either may look like a bond."""
    *sizes, n_bonds = (whole_number(cell) or 0 for cell in first.cells)
    if len(sizes) == 1 and len(rest[0].cells) == 3:
        return True
    sites = [whole_number(cell) for row in rest for cell in row.cells[:2]]
    if None in sites or max(filter(None, sites), default=0) > sizes[0]:
        return False
    if len(sizes) == 2:
        return sizes[0] == sizes[1] and n_bonds == len(rest)
    would_leave_a_gap = n_bonds > sizes[0] + 1 and len(set(sites)) > sizes[0] / 2
    if would_leave_a_gap or n_bonds == sizes[0]:
        return True
    if n_bonds == len(rest):
        raise first.fault(
            "it may be a bond, or the numbers of sites and bonds; if a bond, put a line 'source target' above it, "
            "and if not, put # before it"
        )
    return False


def _check_widths(body: list[Row]) -> None:
    for row in body:
        if len(row.cells) not in (2, 3) or not all(row.cells):
            n_values = sum(map(bool, row.cells))
            raise row.fault(
                f"it has {n_values} values in {len(row.cells)} columns; give two sites and perhaps a weight, "
                "or put # before it"
            )
        if len(row.cells) != len(body[0].cells):
            raise row.fault(f"only one of it and line {body[0].number} has a weight; give every bond one, or none")
