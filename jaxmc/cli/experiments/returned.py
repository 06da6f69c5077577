"""What a user's function returned, as rows."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmc._core.cells import unused_name
from jaxmc._core.points import Points, Tabular, named
from jaxmc._core.tables import plain_rows
from jaxmc.cli.experiments.points import Row
from jaxmc.stats import Estimate

_MOST_NUMBERS_IN_ROW = 10_000  # A spreadsheet has few more columns.
_FIX = 'return a result, or a dict of estimates and numbers such as {"energy": run.energy}'


@dataclasses.dataclass(frozen=True)
class _OneRow(Tabular):
    fields: Mapping[Any, Any]

    def _points(self) -> Points:
        return Points((), self.fields)


def to_rows(returned: Any, before: Row, after: Row) -> list[Row]:
    """A dict is one row, a list of them is one each, and a result has the rows of its `to_pandas`.

    Each lies between `before` and `after`. A field with a name from those gets an underscore, unless it only repeats
    a setting.
    """
    found = [_strict(row, "") for table in _tables(returned) for row in plain_rows(table)]
    if not any(found):
        raise ValueError(f"the function returned {'None' if returned is None else 'nothing to keep'}; {_FIX}")
    names = dict.fromkeys(name for row in found for name in row)
    taken = {*before, *after, *names}
    renamed = {}
    for name in names:
        if name not in before and name not in after:
            renamed[name] = name
        elif name in after or not all(_repeats(row.get(name), before[name]) for row in found):
            renamed[name] = unused_name(name, taken)
            taken.add(renamed[name])
    return [before | {renamed[name]: row[name] for name in row if name in renamed} | after for row in found]


def _tables(returned: Any) -> list[Tabular]:
    if isinstance(returned, Tabular) and not isinstance(returned, Estimate):
        return [returned]
    if isinstance(returned, list) and all(isinstance(item, Mapping) for item in returned):
        return [_one_row(item) for item in returned]
    return [_one_row(named(returned, "estimate" if isinstance(returned, Estimate) else "result"))]


def _one_row(fields: Mapping[Any, Any]) -> _OneRow:
    for name, value in fields.items():
        leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Tabular))
        n_numbers = sum(math.prod(getattr(leaf, "shape", ())) for leaf in leaves)
        if n_numbers > _MOST_NUMBERS_IN_ROW:
            raise ValueError(
                f"the returned {name!r} has {n_numbers:,} numbers, and a row takes {_MOST_NUMBERS_IN_ROW:,}; "
                "save it to a file of your own, and return a summary"
            )
    return _OneRow(fields)


def _strict(value: Any, name: str) -> Any:
    """As JSON and UTF-8 can hold it."""
    if isinstance(value, dict):
        return {key: _strict(item, name or key) for key, item in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if value is None or isinstance(value, int | list):
        return value
    raise ValueError(f"the returned {name!r} holds a {type(value).__name__}, which no table can; {_FIX}")


def _repeats(value: Any, setting: Any) -> bool:
    """A result keeps its temperature in single precision."""
    is_rounded = isinstance(value, float) and isinstance(setting, float) and abs(setting) < 1e38
    return value == setting or (is_rounded and value == float(str(np.float32(setting))))
