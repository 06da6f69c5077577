"""Estimates as a short table of text, however many there are."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._core.text import printable
from jaxmc._core.tree import PyTree, path_name
from jaxmc.stats.estimate import concise, is_estimate

_MOST_ROWS = 16
_MOST_CELLS = 3
_LONGEST_NAME = 28


def tabulate(rows: PyTree) -> str:
    """A line for each estimate or array: its name, its first and last values, and its flags."""
    named = list(_named_leaves(rows))
    shown = named[:_MOST_ROWS]
    names = [_shorten(printable(name or "estimate")) for name, _ in shown]
    width = max(map(len, names), default=0)
    lines = [f"  {name:<{width}}  {_describe(leaf)}" for name, (_, leaf) in zip(names, shown, strict=True)]
    if len(named) > len(shown):
        lines.append(f"  and {len(named) - len(shown):,} more")
    return "\n".join(lines)


def _named_leaves(rows: PyTree) -> Iterator[tuple[str, Any]]:
    # JAX would sort the keys, and the order of the first level is the order of importance.
    for title, tree in rows.items() if isinstance(rows, dict) else [("", rows)]:
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_estimate):
            yield ".".join(filter(None, [str(title), path_name(path)])), leaf


def _shorten(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def _describe(leaf: Any) -> str:
    values = np.asarray(leaf.value if is_estimate(leaf) else leaf)

    def cell(index: int) -> str:
        value = values.flat[index].item()
        if is_estimate(leaf):
            return concise(value, np.broadcast_to(leaf.error, values.shape).flat[index].item())
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    is_cut = values.size > _MOST_CELLS
    cells = [cell(0), "...", cell(-1)] if is_cut else list(map(cell, range(values.size)))
    if is_cut or values.ndim > 1:
        cells.append(f"shape {values.shape}")
    if is_estimate(leaf) and leaf.flags:
        cells.append(f"[{', '.join(leaf.flags)}]")
    return "  ".join(cells)
