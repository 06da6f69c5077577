"""Diffusion Monte Carlo, extrapolated to a time step of zero."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, shapes_of, struct
from jaxmc.engine.chains.driver import run_chains
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.runtime.options import ChainOptions, read_options
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.dmc.population import DiffusionJob
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.model import LogPsi, Model, as_real, read_model, read_walkers
from jaxmc.vmc.start import mend, quantile, rounded
from jaxmc.vmc.walk import ADVICE, excuse_rounding, kinetic_rounding

_FEWEST_WALKERS = 16
_LEAST_KEPT = 0.5
# The weights forget, so a fraction of the bias stays. Beyond this many errors, that fraction may matter.
_LARGEST_CORRECTION = 3.0
_WORST_FIT = 1e-3
_ADVICE = {
    **ADVICE,
    Flag.LIMIT_REACHED: "the populations are too small for this precision; give each more walkers, or improve the "
    "trial function",
    Flag.TOLERANCE_NOT_REACHED: "the error is above the tolerance, or the energies do not lie on a line; "
    "use more steps for the first, and smaller time steps for the second",
}


@struct
class Diffusion:
    """The result of `dmc`.

    Attributes:
        energy: The energy at a time step of zero, from a straight line through `energies`. With a single time step
            it is that step's energy, bias included.
        slope: The slope of that line.
        time_steps: The time steps.
        energies: The energy at each.
        acceptance: The fraction of moves accepted at each.
        population_bias: The bias from fixing the size of a population, which has been taken out of `energies`.

    >>> well = mc.vmc.system("linear-well", "gaussian")
    >>> result = mc.vmc.dmc(jax.random.key(0), well.hamiltonian, well.log_psi, well.params, jnp.ones(1024))
    >>> result.energies.value.shape, bool(result.acceptance.min() > 0.95)
    ((3,), True)
    """

    energy: Estimate
    slope: jax.Array
    time_steps: jax.Array
    energies: Estimate
    acceptance: jax.Array
    population_bias: jax.Array


def dmc(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    time_steps: Any = (0.005, 0.01, 0.02),
    n_populations: int = 16,
    n_steps: int = 4000,
    n_warmup: int = 2000,
    **options: Unpack[ChainOptions],
) -> Diffusion:
    """The lowest energy of any wave function with the nodes of the trial function, which guides the walkers.

    Without nodes that is the exact ground state. A complex trial function fixes the phase.

    Args:
        positions: A configuration for each walker. They are dealt out to the populations, so their number must be
            a multiple of `n_populations`; a few hundred each are enough.
        time_steps: Steps of imaginary time, each run independently. They must be short enough that nearly all
            moves are accepted.
        n_populations: Independent populations, whose scatter gives the error bar.
        n_steps: Measured steps at each time step.
        n_warmup: Unmeasured steps. Times the shortest time step, they should be ten or more over the energy gap.
        **options: See `jaxmc.engine.ChainOptions`. A chain is a population, and a tolerance applies at each time step.

    The other arguments are those of `energy`.

    >>> well = mc.vmc.system("linear-well", "gaussian")
    >>> result = mc.vmc.dmc(jax.random.key(0), well.hamiltonian, well.log_psi, well.params, jnp.ones(1024))
    >>> round(float(result.energy.value), 2)
    2.34
    """
    walkers, time_steps = read_walkers(positions), _read_time_steps(time_steps)
    x = shapes_of(walkers, skip_axes=1)
    model = read_model(hamiltonian, log_psi, params, x)
    n_populations, n_warmup = (
        checks.count("n_populations", n_populations),
        checks.count("n_warmup", n_warmup, minimum=0),
    )
    n_walkers, left_over = divmod(len(walkers), n_populations)
    if left_over or n_walkers < _FEWEST_WALKERS:
        raise ValueError(
            f"positions has {len(walkers)} walkers; give a multiple of the {n_populations} populations, "
            f"with at least {_FEWEST_WALKERS} for each"
        )
    checked = read_options(options)
    streams, start, typical = _prepare(model, open_stream(key), time_steps, walkers, n_populations)
    job = DiffusionJob(model, typical, np.int32(min(n_warmup, 2**30)), x.shape, n_walkers)
    points = {"time_step": time_steps}
    chains = run_chains(
        job, streams, points, start, n_chains=n_populations, n_steps=n_steps, n_warmup=n_warmup, options=checked
    )
    result = _conclude(job, chains.summary, chains.state.walkers.position, time_steps)
    warn_if_flagged(result.energy, "energy", _ADVICE)
    return result


def _read_time_steps(given: Any) -> jax.Array:
    time_steps = as_real("time_steps", given)
    checks.positive("time_steps", time_steps)
    if time_steps.ndim > 1 or time_steps.size == 0:
        raise ValueError(f"time_steps has shape {time_steps.shape}; give one time step, or a list of them")
    checks.require("time_steps", time_steps, lambda t: np.sum(t[..., None] == t.ravel(), -1) == 1, "each one once")
    return time_steps.reshape(-1)


@functools.partial(jax.jit, static_argnums=4)
def _prepare(
    model: Model, stream: Stream, time_steps: jax.Array, walkers: jax.Array, n_populations: int
) -> tuple[Stream, jax.Array, jax.Array]:
    mended, energies = mend(model, stream, walkers)
    populations = mended.reshape(1, n_populations, -1, *walkers.shape[1:])
    return point_streams(stream, time_steps), jnp.moveaxis(populations, 2, -1), rounded(quantile(energies, 0.5))


@jax.jit
def _conclude(job: DiffusionJob, summary: Summary, walkers: jax.Array, time_steps: jax.Array) -> Diffusion:
    def correct(point: None, means: PyTree, variances: PyTree) -> tuple[jax.Array, ...]:
        covariance = means["excess"] - (means["weight"] - 1) * (means["energy"] - job.typical)
        kept = 1 / (1 + variances["weight"] / means["weight"] ** 2)
        return means["energy"] + covariance / means["weight"], kept, jnp.sqrt(variances["energy"])

    corrected, kept, spread = summary.derive(correct)
    # The weights are meant to remember the past, so their flags say nothing.
    plain = summary.estimates["energy"]
    energies = make_estimate(corrected.value, corrected.error, plain.ess, corrected.dof, plain.flag_bits)
    energies = excuse_rounding(energies, spread.value, kinetic_rounding(job.model, walkers[0, 0]))
    bias = plain.value - energies.value
    too_small = (kept.value < _LEAST_KEPT) | (bias > _LARGEST_CORRECTION * energies.error)
    energies = with_flags(energies, flag_if(too_small, Flag.LIMIT_REACHED))
    return Diffusion(*extrapolate(time_steps, energies), time_steps, energies, summary.acceptance, bias)


def extrapolate(time_steps: jax.Array, energies: Estimate) -> tuple[Estimate, jax.Array]:
    """The intercept and slope of a line through independent energies, flagged if they miss it."""
    if len(time_steps) == 1:
        return energies[0], jnp.full((), jnp.nan, time_steps.dtype)
    # The variance of a run goes as one over its length in time. Weights from the measured errors would be noisy,
    # and would make the error bar too small.
    weights = time_steps / time_steps.sum()
    middle = jnp.sum(weights * time_steps)
    for_slope = weights * (time_steps - middle) / jnp.sum(weights * (time_steps - middle) ** 2)
    for_intercept, heights = weights - middle * for_slope, energies.value - energies.value[0]
    intercept, slope = jnp.sum(for_intercept * heights), jnp.sum(for_slope * heights)
    error, dof = _combine_errors(for_intercept * energies.error, energies.dof)
    bits = jax.lax.reduce_or(energies.flag_bits, (0,))
    if len(time_steps) > 2:
        misses = jnp.sum(weights * (heights - intercept - slope * time_steps) ** 2)
        chi_square = misses / jnp.mean(weights * energies.error**2)
        bits |= flag_if(gammaincc((len(time_steps) - 2) / 2, chi_square / 2) < _WORST_FIT, Flag.TOLERANCE_NOT_REACHED)
    return make_estimate(energies.value[0] + intercept, error, energies.ess.min(), dof, bits), slope


def _combine_errors(errors: jax.Array, dof: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The error of a sum, and its degrees of freedom by Welch and Satterthwaite."""
    variance = jnp.sum(errors**2)
    shares = jnp.where(variance > 0, errors**2 / variance, 1)
    return jnp.sqrt(variance), 1 / jnp.sum(shares**2 / dof)
