"""Observables along an annealing schedule."""

from typing import Any

import numpy as np

from jaxmc.plot.canvas import new_axes
from jaxmc.plot.estimates import estimates as draw_estimates


def annealing(run: Any, *, axes: Any = None) -> Any:
    """Draw what `mc.ising.anneal` measured, against the field if that changes and else against the temperature.

    Returns an array of axes: the energy and the magnetization, or with resampling also the entropy and the families.

    >>> run = mc.ising.anneal(jax.random.key(0), (4, 4), 1.5, field=[1, 0, -1, 0, 1])
    >>> [panel.get_ylabel() for panel in mc.plot.annealing(run)]
    ['energy', 'magnetization']
    """
    in_field = np.ptp(run.field) > 0
    is_resampled = run.n_families is not None
    names = ["energy", "magnetization" if run.field.any() else "abs_magnetization", *(["entropy"] * is_resampled)]
    n_panels = len(names) + is_resampled
    panels = np.ravel(new_axes(n_panels // 2, 2) if axes is None else axes)
    if len(panels) < n_panels:
        raise ValueError(f"axes has {len(panels)} panels; give {n_panels}")
    xlabel = "field" if in_field else "temperature"
    shown = np.isfinite(getattr(run, xlabel))
    x = getattr(run, xlabel)[shown]

    for name, panel in zip(names, panels, strict=False):
        estimate = run.estimates[name][shown]
        panel.plot(x, estimate.value, color="0.75", lw=1)  # It shows the order of the points, as in a loop.
        draw_estimates(
            x, estimate, label="mean of the chains", xlabel=xlabel, ylabel=name.replace("_", " "), axes=panel
        )
    if not in_field:
        panels[0].axhline(run.best_energy / run.best_spins.size, color="tab:green", lw=1, label="best")
        panels[0].legend(fontsize="small")
    if is_resampled:
        panels[3].semilogy(x, run.n_families[shown], ".-")
        panels[3].set(xlabel=xlabel, ylabel="families in a population")
        for panel in panels[:n_panels]:
            panel.set_xscale("linear" if in_field else "log")
    return panels
