"""Estimates against a parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc.plot.canvas import axes_or_new, literal
from jaxmc.stats import Estimate

_FLAGGED = "flagged"


def estimates(
    x: Any,
    estimate: Estimate,
    *,
    exact: Callable[[np.ndarray], Any] | None = None,
    label: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Draw values with bars of one standard error, cross out the flagged ones, and add the curve ``exact(x)``.

    >>> estimate = mc.Estimate(jnp.array([1.1, 3.9]), jnp.array([0.1, 0.2]))
    >>> mc.plot.estimates([1, 2], estimate, exact=lambda x: x**2, xlabel="side").get_xlabel()
    'side'
    """
    x = np.atleast_1d(x)
    value = np.atleast_1d(estimate.value)
    ok = np.atleast_1d(estimate.ok)
    if x.ndim != 1 or x.shape != value.shape:
        raise ValueError(f"x has shape {x.shape} and the estimate {value.shape}; give one x for each value")
    axes = axes_or_new(axes)
    name = literal(label or "Monte Carlo")
    bars = axes.errorbar(x, value, np.broadcast_to(estimate.error, x.shape), fmt="o", ms=3.5, capsize=2, label=name)
    if exact is not None:
        margin = 0.05 * abs(x[0]) if np.ptp(x) == 0 else 0
        space = np.geomspace if axes.get_xscale() == "log" else np.linspace
        grid = space(x.min() - margin, x.max() + margin, 200)
        color = "0.3" if label is None else bars.lines[0].get_color()
        curve = np.broadcast_to(exact(grid), grid.shape)
        axes.plot(grid, curve, color=color, lw=1, zorder=1, label=_once(axes, "exact"))
    if not ok.all():
        axes.plot(x[~ok], value[~ok], "x", color="tab:red", ms=9, label=_once(axes, _FLAGGED))
    if xlabel is not None:
        axes.set_xlabel(literal(xlabel))
    if ylabel is not None:
        axes.set_ylabel(literal(ylabel))
    axes.legend(fontsize="small")
    return axes


def _once(axes: Axes, label: str) -> str | None:
    _, labels = axes.get_legend_handles_labels()
    return None if label in labels else label
