"""Draws an experiment's table: each result against one setting, with a colour for a second and panels for a third."""

import dataclasses
import math
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from jaxmc._core.cells import is_plain_estimate
from jaxmc._core.text import printable
from jaxmc.cli.experiments import columns
from jaxmc.cli.experiments.builtin import COMMANDS
from jaxmc.cli.experiments.points import Row
from jaxmc.plot.canvas import literal

_PANEL_INCHES = (4.2, 3.0)
_LEGEND_INCHES = 1.6
_MOST_BLOCKS = 6
_MOST_RESULTS = 6
_MOST_COLUMNS = 3
_MOST_PANEL_ROWS = 6
_MOST_IN_LEGEND = 10
_MOST_TICKS = 12
_MANY_MARKERS = 2000
_LONGEST_TEXT = 40
_BUILT_IN_RESULTS = (
    *("energy", "cut", "mean_energy", "specific_heat", "abs_magnetization", "abs_susceptibility", "binder"),
    *("overlap_binder", "variance"),
)


@dataclasses.dataclass(frozen=True)
class _Block:
    """The panels of one model.

    Attributes:
        x: The setting along the horizontal axis, if any varies.
        series: The settings whose values have a colour each.
        split: The setting whose values have a row of panels each.
    """

    title: str
    rows: list[Row]
    results: list[str]
    x: str | None
    series: list[str]
    split: str | None

    @property
    def shape(self) -> tuple[int, int]:
        n_columns = min(len(self.results), _MOST_COLUMNS)
        return len(_distinct(self.rows, self.split)) * math.ceil(len(self.results) / n_columns), n_columns


def draw_table(found: columns.Found) -> tuple[Figure | None, list[str]]:
    """The figure of the finished points, and notes on what it leaves out."""
    groups: dict[str, columns.Found] = {}
    for point, rows in found:
        system = rows[0].get("system") if point["model"] in COMMANDS else None
        groups.setdefault(" ".join(filter(None, [point["model"], system])), []).append((point, rows))
    arranged = [_arrange(title, group) for title, group in groups.items()]
    blocks = [block for block, _ in arranged if block.results]
    if not blocks:
        return None, ["No figure was drawn, since no finished point has a number."]
    left_out = [name for _, names in arranged for name in names] + [block.title for block in blocks[_MOST_BLOCKS:]]
    blocks = blocks[:_MOST_BLOCKS]
    heights = [_PANEL_INCHES[1] * block.shape[0] + 0.4 for block in blocks]
    width = _PANEL_INCHES[0] * max(block.shape[1] for block in blocks) + _LEGEND_INCHES
    figure = Figure(figsize=(width, sum(heights)), layout="constrained")
    parts: Any = figure.subfigures(len(blocks), 1, height_ratios=heights, squeeze=False)
    for block, part in zip(blocks, parts[:, 0], strict=True):
        _draw_block(block, part)
    listed = ", ".join(left_out[:5]) + (f" and {len(left_out) - 5:,} more" if len(left_out) > 5 else "")
    return figure, [printable(f"The figure has no room for {listed}.")] if left_out else []


def _arrange(title: str, found: columns.Found) -> tuple[_Block, list[str]]:
    """Also returns the results that are left out."""
    labels = columns.find_labels(found)
    rows = [dict(columns.leaves(row)) | row for _, its_rows in found for row in its_rows]
    is_built_in = found[0][0]["model"] in COMMANDS
    names = [name for name in _BUILT_IN_RESULTS if name in rows[0]] if is_built_in else None
    names = names or columns.find_results(found, labels)
    results = [name for name in names if any(np.isfinite(_read(row.get(name))[0]) for row in rows)]

    # Seeds repeat a measurement, so they share a colour, and are an axis only if nothing else is.
    settings = [name for name in labels if name != "seed"] or labels
    counts = {name: len(_distinct(rows, name)) for name in settings}
    by_count = sorted(settings, key=lambda name: (-counts[name], -settings.index(name)))
    x = next((name for name in by_count if _is_numeric(rows, name)), by_count[0] if by_count else None)
    series = [name for name in by_count if name != x]
    split = series.pop() if len(series) > 1 and counts[series[-1]] <= _MOST_PANEL_ROWS else None
    most = _MOST_RESULTS if split is None else _MOST_COLUMNS
    return _Block(title, rows, results[:most], x, series, split), results[most:]


def _draw_block(block: _Block, part: SubFigure) -> None:
    panels: Any = part.subplots(*block.shape, squeeze=False, sharey="col" if block.split else False)
    part.suptitle(_text(block.title, longest=80))
    colours, legend = _choose_colours(block, part, panels)
    ticks = [] if _is_numeric(block.rows, block.x) else _distinct(block.rows, block.x)
    places = {name: place for place, name in enumerate(ticks)}
    free = list(panels.flat)
    is_flagged = False
    for value, rows in _group(block.rows, [block.split] if block.split else []).items():
        curves = _group(rows, block.series)
        for result in block.results:
            axes = free.pop(0)
            is_flagged |= _draw_panel(axes, curves, colours, block.x, places, result)
            axes.set_xlabel(_text(block.x or ""))
            axes.set_ylabel(_text(result))
            axes.set_title(_name([block.split], value) if block.split else "", fontsize="medium")
            if ticks:
                _name_ticks(axes, ticks if block.x else [""])
    for unused in free:
        unused.remove()
    if is_flagged:
        legend.append((Line2D([], [], marker="x", color="tab:red", ls=""), "flagged"))
    if legend:
        handles, names = zip(*legend, strict=True)
        panels[0, -1].legend(handles, names, loc="upper left", bbox_to_anchor=(1.02, 1), fontsize="small")


def _choose_colours(block: _Block, part: SubFigure, panels: Any) -> tuple[dict[Any, Any], list[tuple[Any, str]]]:
    """By the values of the series. A few get a legend, and many get a colour bar."""
    curves = _group(block.rows, block.series)
    if len(curves) <= _MOST_IN_LEGEND:
        colours: dict[Any, Any] = {values: f"C{i}" for i, values in enumerate(curves)}
        named = colours.items() if block.series else ()
        return colours, [(Line2D([], [], marker="o", color=c), _name(block.series, values)) for values, c in named]
    is_numeric = len(block.series) == 1 and _is_numeric(block.rows, block.series[0])
    levels = np.array([rows[0][block.series[0]] for rows in curves.values()] if is_numeric else range(len(curves)))
    norm = mpl.colors.LogNorm if _spans_decades(levels) else mpl.colors.Normalize
    scale = mpl.cm.ScalarMappable(norm(levels.min(), levels.max()), "viridis")
    bar = part.colorbar(scale, ax=panels, label=_text(", ".join(block.series)))
    if not is_numeric:
        step = math.ceil(len(curves) / _MOST_TICKS)
        bar.set_ticks(levels[::step].tolist(), labels=[_text(", ".join(values)) for values in curves][::step])
    return dict(zip(curves, scale.to_rgba(levels), strict=True)), []


def _draw_panel(
    axes: Axes, curves: dict[Any, list[Row]], colours: dict[Any, Any], x: str | None, places: dict[str, int], name: str
) -> bool:
    """Bars are one standard error, and flagged values are crossed out. Returns whether any is."""
    rows = [row for curve in curves.values() for row in curve]
    along = np.array([places[_show(row.get(x or ""))] if places else row[x or ""] for row in rows], float)
    value, error, flagged = np.array([_read(row.get(name)) for row in rows]).T
    lengths = [len(curve) for curve in curves.values()]
    palette = mpl.colors.to_rgba_array([colours[values] for values in curves])
    colour = np.repeat(palette, lengths, axis=0)
    is_crowded = len(rows) > _MANY_MARKERS
    if not places and _spans_decades(along):
        axes.set_xscale("log")
    if _spans_decades(value[np.isfinite(value)]):
        axes.set_yscale("log")
    axes.scatter(along, value, s=3 if is_crowded else 14, c=colour, linewidths=0, rasterized=is_crowded)
    if (has_bar := np.isfinite(error)).any():
        ends = (value - error)[has_bar], (value + error)[has_bar]
        axes.vlines(along[has_bar], *ends, colors=colour[has_bar], rasterized=is_crowded)
    if not places and not is_crowded:
        for members, its_colour in zip(np.split(np.arange(len(rows)), np.cumsum(lengths)[:-1]), palette, strict=True):
            _join(axes, along[members], value[members], its_colour)
    axes.plot(along[flagged > 0], value[flagged > 0], "x", color="tab:red", ms=8, rasterized=is_crowded)
    return bool(flagged.any())


def _join(axes: Axes, along: np.ndarray, value: np.ndarray, colour: Any) -> None:
    """A line for the eye, through the mean over seeds."""
    positions, members = np.unique(along, return_inverse=True)
    axes.plot(positions, np.bincount(members, value) / np.bincount(members), color=colour, lw=0.7, alpha=0.6)


def _name_ticks(axes: Axes, names: list[str]) -> None:
    step = math.ceil(len(names) / _MOST_TICKS)
    shown = [_text(name, longest=20) for name in names[::step]]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if len(shown) * max(map(len, shown)) > 32 else {}
    axes.set_xticks(range(0, len(names), step), shown, **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _read(cell: Any) -> tuple[float, float, bool]:
    """The value, the error, and whether it is flagged."""
    if is_plain_estimate(cell):
        return _or_nan(cell["value"]), _or_nan(cell["error"]), bool(cell["flags"])
    return _or_nan(cell), math.nan, False


def _or_nan(value: Any) -> float:
    return float(value) if _is_number(value) else math.nan


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _is_numeric(rows: list[Row], name: str | None) -> bool:
    return name is not None and all(_is_number(row.get(name)) for row in rows)


def _spans_decades(values: np.ndarray) -> bool:
    """Whether they would crowd into one end of a linear axis."""
    distinct = np.unique(values)
    if len(distinct) < 3 or distinct[0] <= 0:
        return False
    return bool(distinct[-1] >= 30 * distinct[0] and np.median(distinct) < distinct[-1] / 4)


def _group(rows: list[Row], names: list[str]) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(_show(row.get(name)) for name in names), []).append(row)
    return groups


def _distinct(rows: list[Row], name: str | None) -> list[str]:
    return list(dict.fromkeys(_show(row.get(name or "")) for row in rows))


def _show(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else "-" if value is None else str(value)


def _name(settings: list[str], values: tuple[str, ...]) -> str:
    return "\n".join(_text(f"{name} = {value}") for name, value in zip(settings, values, strict=True))


def _text(text: str, longest: int = _LONGEST_TEXT) -> str:
    """A user's text, as it is."""
    half = longest // 2 - 1
    return literal(printable(text if len(text) <= longest else f"{text[:half]}...{text[-half:]}"))
