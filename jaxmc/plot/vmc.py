"""Energies from quantum Monte Carlo: against a parameter, an iteration or a time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmc.plot.canvas import axes_or_new
from jaxmc.plot.estimates import estimates
from jaxmc.stats import Estimate
from jaxmc.vmc import Diffusion, System, Trace


def variational_energy(
    params: Mapping[str, Any], energy: Estimate, system: System | None = None, *, axes: Axes | None = None
) -> Axes:
    """Draw energies against the first of `params` that varies, with a system's exact curve and ground state.

    If all the parameters are arrays, as those of a molecule are, the energies are numbered.

    >>> energy = mc.Estimate(jnp.array([3.25, 2.5]), 0.01)
    >>> mc.plot.variational_energy({"k": [0.5, 1.0]}, energy, mc.vmc.system("linear-well")).get_xlabel()
    'k'
    """
    numbers = {name: values for name, values in params.items() if np.ndim(values) <= 1}
    if not numbers:
        sets = np.arange(1, np.size(energy.value) + 1)
        axes = estimates(sets, energy, xlabel="set of parameters", ylabel="energy", axes=axes)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return _mark_ground_state(axes, system)
    varying = [name for name, values in numbers.items() if np.ptp(np.asarray(values)) > 0]
    name = next(iter(varying or numbers))
    closed_form = None if system is None else system.exact_energy
    exact = None if closed_form is None else lambda values: closed_form({name: values})
    axes = estimates(params[name], energy, exact=exact, xlabel=name, ylabel="energy", axes=axes)
    return _mark_ground_state(axes, system)


def optimization(trace: Trace, system: System | None = None, *, axes: Axes | None = None) -> Axes:
    """Draw the energy at each iteration of `vmc.optimize`, in a band of one standard error.

    >>> trace = mc.vmc.Trace(jnp.array([1.0, 0.9]), mc.Estimate(jnp.array([2.5, 2.48]), 0.01), jnp.ones(2))
    >>> mc.plot.optimization(trace).get_xlabel()
    'iteration'
    """
    value = np.asarray(trace.energy.value)
    error = np.asarray(trace.energy.error)
    iterations = np.arange(1, len(value) + 1)
    axes = axes_or_new(axes)
    (line,) = axes.plot(iterations, value, label="Monte Carlo")
    axes.fill_between(iterations, value - error, value + error, color=line.get_color(), alpha=0.3, lw=0)
    axes.set(xlabel="iteration", ylabel="energy")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return _mark_ground_state(axes, system)


def time_step_extrapolation(result: Diffusion, system: System | None = None, *, axes: Axes | None = None) -> Axes:
    """Draw the energies of `vmc.dmc` against the time step, with the line that leads to zero.

    >>> well = mc.vmc.system("linear-well", "gaussian")
    >>> result = mc.vmc.dmc(jax.random.key(0), well.hamiltonian, well.log_psi, well.params, jnp.ones(1024))
    >>> mc.plot.time_step_extrapolation(result).get_xlabel()
    'time step'
    """
    axes = estimates(result.time_steps, result.energies, xlabel="time step", ylabel="energy", axes=axes)
    axes.locator_params("x", nbins=5, steps=[1, 2, 5, 10])  # The labels are long.
    if np.isfinite(result.slope):
        ends = np.array([0, np.max(result.time_steps)])
        axes.plot(ends, float(result.energy.value) + float(result.slope) * ends, color="0.3", lw=1)
        estimates(0, result.energy, label="extrapolated", axes=axes)
    return _mark_ground_state(axes, system)


def _mark_ground_state(axes: Axes, system: System | None) -> Axes:
    if system is not None and system.ground_state is not None:
        axes.axhline(system.ground_state, color="0.5", ls="--", lw=1, label="ground state")
    axes.ticklabel_format(axis="y", useOffset=False)  # An energy is read whole, and not as a sum.
    axes.legend(fontsize="small")
    return axes
