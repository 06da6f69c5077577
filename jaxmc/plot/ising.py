"""A lattice model's observables against temperature."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmc._core import checks
from jaxmc.plot.canvas import new_axes
from jaxmc.plot.estimates import estimates as draw_estimates
from jaxmc.stats import Estimate

_SHOWN = ("energy", "abs_magnetization", "specific_heat", "abs_susceptibility")


def ising_scan(
    temperature: Any,
    estimates: Mapping[str, Estimate],
    *,
    names: Sequence[str] = _SHOWN,
    exact: Callable[[np.ndarray], Mapping[str, Any]] | None = None,
    label: str | None = None,
    axes: Any = None,
) -> Any:
    """Draw one panel for each of `names`, with a curve wherever ``exact(temperatures)`` has that name.

    Returns an array of axes, which a later call can add to.

    >>> values = {"energy": mc.Estimate(jnp.array([-1.75, -0.82]), jnp.array([0.01, 0.01]))}
    >>> mc.plot.ising_scan([2, 3], values, names=["energy"], exact=mc.ising.exact.onsager)[0].get_ylabel()
    'energy'
    """
    for name in names:
        checks.choice("names", name, estimates)
    n_rows = 2 if len(names) > 3 else 1
    n_columns = math.ceil(len(names) / n_rows)
    panels = np.ravel(new_axes(n_rows, n_columns) if axes is None else axes)
    if len(panels) < len(names):
        raise ValueError(f"axes has {len(panels)} panels; give one for each of the {len(names)} names")
    known = exact(np.ravel(temperature)[:1]) if exact else {}

    def exact_curve(name: str) -> Callable[[np.ndarray], Any] | None:
        if exact is None or name not in known:
            return None
        return lambda temperatures: exact(temperatures)[name]

    for name, panel in zip(names, panels, strict=False):
        draw_estimates(
            temperature,
            estimates[name],
            exact=exact_curve(name),
            label=label,
            xlabel="temperature",
            ylabel=name.replace("_", " "),
            axes=panel,
        )
    return panels
