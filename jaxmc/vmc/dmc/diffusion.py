"""Diffusion Monte Carlo, extrapolated to a time step of zero."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, count_elements, take
from jaxmc.engine.chains.driver import run_chains
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.runtime.options import ChainOptions, read_options
from jaxmc.engine.runtime.placement import Placement
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import warn_if_flagged
from jaxmc.stats.flags import Flag
from jaxmc.vmc.advice import ADVICE
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.dmc.conclusion import conclude, doubt_guide
from jaxmc.vmc.dmc.defaults import USUAL, Plan, fit_plan
from jaxmc.vmc.dmc.population import DiffusionJob
from jaxmc.vmc.dmc.result import Diffusion
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.problem import LogPsi, Problem
from jaxmc.vmc.start import quantile, read_start, rounded, with_sound_walkers
from jaxmc.vmc.walkers import Ensembles, read_walkers

_FEWEST_WALKERS = 16
_ADVICE = {
    **ADVICE,
    Flag.IMPROPER_TRIAL: "psi has a kink, jumps or does not vanish at a wall; guide the walkers with one that is "
    "smooth and does, or pass Hamiltonian(..., contact=True) if its kinks stand for a contact interaction",
    Flag.STEP_BIAS: "time_steps are too long for this problem, or for this precision; shorten them, to about 0.01 "
    "over its excitation energies",
    Flag.NOT_EQUILIBRATED: "the walkers still depend on their start; raise n_warmup or time_steps until their "
    "product is ten or more over the energy gap",
    Flag.LIMIT_REACHED: "the populations are too small for this precision; give each more walkers, or improve the "
    "trial function",
    Flag.TOLERANCE_NOT_REACHED: "the error is above the tolerance, or the energies do not lie on a line; "
    "use more steps for the first, and smaller time steps for the second",
}


def dmc(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    time_steps: Any = USUAL.time_steps,
    n_populations: int = 16,
    n_steps: int = USUAL.n_steps,
    n_warmup: int = USUAL.n_warmup,
    **options: Unpack[ChainOptions],
) -> Diffusion:
    """The lowest energy of any wave function with the nodes of the trial function, which guides the walkers.

    Without nodes that is the exact ground state. A complex trial function fixes the phase.

    Args:
        positions: A configuration for each walker. They are dealt out to the populations, so their number must be
            a multiple of `n_populations`; a few hundred each are enough. Or the `state` of an earlier run
            with as many time steps.
        time_steps: Steps of imaginary time, each run independently. They must be short enough that nearly all
            moves are accepted. With the Hamiltonian of a `molecule` whose largest nuclear charge is Z, the default
            shrinks to 0.04, 0.08 and 0.16 over Z squared, and the default lengths grow as the root of that factor.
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
    time_steps, n_steps, n_warmup = fit_plan(hamiltonian, Plan(time_steps, n_steps, n_warmup))
    time_steps = _read_time_steps(time_steps)
    walkers = read_walkers(positions, len(time_steps))
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration)
    n_populations = checks.count("n_populations", n_populations)
    n_warmup = checks.count("n_warmup", n_warmup, minimum=0)
    population_size = _deal(walkers.n_walkers, n_populations)
    checked = read_options(options)

    stream = open_stream(key)
    walkers, placement = walkers.spread(checked.devices, len(time_steps), problem, stream, time_steps)
    problem = placement.release(problem)
    streams, start, typical = with_sound_walkers(
        _prepare, problem, stream, time_steps, walkers, n_populations, placement
    )
    streams, typical = placement.release((streams, typical))
    job = DiffusionJob(problem, typical, np.int32(min(n_warmup, 2**30)), walkers.configuration.shape, population_size)
    points = {"time_step": time_steps}
    chains = run_chains(
        job, streams, points, start, n_chains=n_populations, n_steps=n_steps, n_warmup=n_warmup, options=checked
    )
    n_operations = count_elements(chains.state) + population_size * problem.count_operations(2)
    arguments = job, streams, time_steps, chains.summary, chains.state, jnp.asarray(chains.n_steps, float)
    result, sites = call_once(conclude, *arguments, n_operations=n_operations)
    large = result.positions, result.state
    result, sites = Placement.of((start, chains.state)).release((result, sites), but=large)
    result = doubt_guide(problem, result, sites)
    warn_if_flagged(result.energy, "energy", _ADVICE)
    return dataclasses.replace(result, n_warmup=chains.n_warmup, n_steps=chains.n_steps)


def _read_time_steps(given: Any) -> jax.Array:
    def is_unique(steps: np.ndarray) -> np.ndarray:
        return np.sum(steps[..., None] == steps.ravel(), -1) == 1

    time_steps = checks.real_array("time_steps", given, checks.POSITIVE)
    if time_steps.ndim > 1 or time_steps.size == 0:
        raise ValueError(f"time_steps has shape {time_steps.shape}; give one time step, or a list of them")
    checks.require("time_steps", time_steps, is_unique, "each one once")
    return jnp.asarray(time_steps.reshape(-1))


def _deal(n_walkers: int, n_populations: int) -> int:
    """The walkers in each population."""
    size, left_over = divmod(n_walkers, n_populations)
    if left_over or size < _FEWEST_WALKERS:
        raise ValueError(
            f"positions has {n_walkers} walkers; give a multiple of the {n_populations} populations, "
            f"with at least {_FEWEST_WALKERS} for each"
        )
    return size


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _prepare(
    problem: Problem,
    stream: Stream,
    time_steps: jax.Array,
    walkers: Ensembles,
    n_populations: int,
    placement: Placement,
    may_mend: bool,
) -> tuple[tuple[Stream, jax.Array, jax.Array], jax.Array]:
    """The streams, the start as (time steps or 1, populations, ..., walkers), and a typical energy.

    See `with_sound_walkers`.
    """
    read = functools.partial(read_start, problem, stream, placement=placement, may_mend=may_mend)
    start = jax.lax.map(read, walkers.positions) if walkers.point_axes else take(read(walkers.positions), None)
    populations = start.positions.reshape(len(start.positions), n_populations, -1, *walkers.configuration.shape)
    typical = rounded(quantile(start.energies[0], 0.5))
    return (point_streams(stream, time_steps), jnp.moveaxis(populations, 2, -1), typical), start.is_sound.all()
