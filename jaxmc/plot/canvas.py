"""Axes to draw on, and text that stays text."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def axes_or_new(axes: Axes | None) -> Axes:
    return new_axes() if axes is None else axes


def new_axes(n_rows: int = 1, n_columns: int = 1) -> Any:
    """One `Axes`, or an array of them, on a figure that grows with their number."""
    scale = 1.3 if n_rows * n_columns == 1 else 1.0
    size = (4.4 * n_columns * scale, 3.3 * n_rows * scale)
    return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained")[1]


def literal(text: str) -> str:
    """Stop Matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")
