"""Which fields of an experiment's rows tell them apart, and which are worth showing."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from jaxmc._core.cells import is_plain_estimate
from jaxmc.cli.experiments.builtin import COMMANDS
from jaxmc.cli.experiments.own import RECORDS
from jaxmc.cli.experiments.points import DIGEST, Point, Row

Found = list[tuple[Point, list[Row]]]

_MOST_PRINTED_RESULTS = 6


def for_terminal(found: Found, grid: Collection[Point]) -> list[str]:
    """The axes of the whole grid come first, since a shard may have one value of each."""
    settings = dict.fromkeys(key for point in grid for key in point if key != DIGEST)
    axes = [key for key in settings if _varies(point.get(key) for point in grid)]
    names = labels = axes + find_labels(found)
    for model in dict.fromkeys(point["model"] for point, _ in found):
        its_own = [(point, rows) for point, rows in found if point["model"] == model]
        results = ["energy", "cut"] if model in COMMANDS else find_results(its_own, labels)
        names = names + results[:_MOST_PRINTED_RESULTS]
    return list(dict.fromkeys([*names, "failure"]))


def find_labels(found: Found) -> list[str]:
    """The settings that vary, and then the fields that tell apart the rows of one point."""
    every_row = [row for _, rows in found for row in rows]
    settings = dict.fromkeys(key for point, _ in found for key in point if key != DIGEST)
    outer = [key for key in settings if _varies(row.get(key) for row in every_row)]
    inner = [name for _, rows in found if len(rows) > 1 for name in _inner_labels(rows)]
    return list(dict.fromkeys(outer + inner))


def find_results(found: Found, labels: list[str]) -> list[str]:
    """The names of what the points gave, with estimates first. ``"mean.x"`` reaches into a mapping."""
    is_estimate: dict[str, bool] = {}
    for point, rows in found:
        for row in rows:
            results = {name: value for name, value in row.items() if name not in point and name not in RECORDS}
            is_estimate |= {name: is_plain_estimate(value) for name, value in leaves(results)}
    return sorted((name for name in is_estimate if name not in labels), key=lambda name: not is_estimate[name])


def leaves(row: Row, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in row.items():
        if isinstance(value, dict) and not is_plain_estimate(value):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _inner_labels(rows: list[Row]) -> list[str]:
    """A table's labels stand before its estimates. With no estimates, the first field that varies is taken."""
    labels: list[str] = []
    for name, value in rows[0].items():
        if any(is_plain_estimate(leaf) for _, leaf in leaves({name: value})):
            return labels
        if _varies(row.get(name) for row in rows):
            labels.append(name)
    return labels[:1]


def _varies(values: Iterable[Any]) -> bool:
    first = next(rest := iter(values), None)
    return any(value != first for value in rest)
