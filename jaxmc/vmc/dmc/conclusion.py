"""Turns what the populations measured into a result, with its flags."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.result import Readout
from jaxmc.rng.stream import Stream, word_shape
from jaxmc.sample.branching import equally_weighted
from jaxmc.stats.estimate import Estimate, make_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.weights import collapse_flag, fraction_kept
from jaxmc.vmc.defects.verdict import Sites, choose_sites, find_defects
from jaxmc.vmc.dmc.extrapolation import Extrapolation, corrected_energy, extrapolate
from jaxmc.vmc.dmc.pace import Pace, curvature_flag, long_step_flags, measure_pace, pool_samples, short_run_flags
from jaxmc.vmc.dmc.population import DiffusionJob, Population
from jaxmc.vmc.dmc.result import Diffusion
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.rounding import CHECKED_ULPS, deviations, excuse_rounding, is_rounding, kinetic_rounding, offset_flags
from jaxmc.vmc.walkers import Ensembles

_LEAST_KEPT = 0.5
# The weights forget, so a fraction of the bias stays. Beyond this many errors, that fraction may matter.
_LARGEST_CORRECTION = 3.0
_LAST_COMB_ADDRESS = 2**32 - 3  # As a high word, no step number, nor the driver's start or a shake.
# Usual time steps carry a walker across the trial function in about a hundred steps.
_DIFFUSION_LENGTHS = 8


def conclude(
    job: DiffusionJob, streams: Stream, time_steps: jax.Array, summary: Summary, populations: Population, n_steps: Any
) -> tuple[Diffusion, Sites]:
    """The result, but for its lengths and for the defects of the guide; and where to look for those."""
    rounding = kinetic_rounding(job.problem, populations.position[0, 0])
    deviation = deviations(summary, summary.tallies["energy"])
    energies, bias = _correct(summary, job.typical, deviation, rounding)
    pace = measure_pace(populations, time_steps)
    energies = with_flags(energies, _pace_flags(job, summary, pace, deviation, rounding, n_steps))
    energy, slope = extrapolate(time_steps, energies)

    positions = jax.vmap(_last_walkers)(streams, populations)
    shortest = jnp.argmin(time_steps)
    result = Diffusion(
        energy=with_flags(energy, curvature_flag(pace, energy, energies)),
        slope=slope,
        time_steps=time_steps,
        energies=energies,
        acceptance=summary.acceptance,
        population_bias=bias,
        positions=positions[shortest],
        state=Ensembles(positions, len(job.shape)),
        n_warmup=None,
        n_steps=None,
        _readout=Readout(summary.influences, Extrapolation(job.typical, time_steps)),
    )
    return result, _sites(job.problem, positions[shortest], time_steps[shortest])


def doubt_guide(problem: Problem, result: Diffusion, sites: Sites) -> Diffusion:
    # A guide need not be normalisable: its product with the ground state is what the walkers sample.
    improper = find_defects(problem, sites)._replace(escapes=np.False_).flag_bits(result.energy.error)
    energy, energies = with_flags((result.energy, result.energies), improper)
    return dataclasses.replace(result, energy=energy, energies=energies)


def _correct(
    summary: Summary, typical: jax.Array, deviation: jax.Array, rounding: jax.Array
) -> tuple[Estimate, jax.Array]:
    """The energy at each time step, and the bias of the population size that was taken out of it."""
    means, variances = summary.influences.values
    plain = summary.estimates["energy"]
    corrected = summary.derive(lambda point, means, variances: corrected_energy(means, typical))
    # The weights are meant to remember the past, so their flags say nothing.
    energies = make_estimate(corrected.value, corrected.error, plain.ess, corrected.dof, plain.flag_bits)
    energies = excuse_rounding(energies, deviation, rounding)

    bias = plain.value - energies.value
    too_biased = flag_if(bias > _LARGEST_CORRECTION * energies.error, Flag.LIMIT_REACHED)
    kept = fraction_kept(means["weight"], variances["weight"])
    collapsed = collapse_flag(kept, least=_LEAST_KEPT, flag=Flag.LIMIT_REACHED)
    coarse, _ = offset_flags(energies, deviation, rounding)
    return with_flags(energies, too_biased | collapsed | coarse), bias


def _pace_flags(
    job: DiffusionJob, summary: Summary, pace: Pace, deviation: jax.Array, rounding: jax.Array, n_steps: jax.Array
) -> jax.Array:
    plain = summary.estimates["energy"]
    ulp = float(jnp.finfo(deviation.dtype).eps) * jnp.abs(plain.value)
    is_constant = is_rounding(deviation, rounding) | (deviation <= CHECKED_ULPS * ulp)
    samples_each = pool_samples(plain.ess / summary.grid.n_chains, pace.time_steps)
    too_short = short_run_flags(pace, samples_each, is_constant, job.n_warmup.astype(n_steps.dtype), n_steps)
    # An exact trial function has no bias at any step that moves the walkers.
    is_exact = is_constant & (summary.acceptance > 0.1)
    return too_short | jnp.where(is_exact, np.uint32(0), long_step_flags(pace, summary.acceptance))


def _sites(problem: Problem, walkers: jax.Array, time_step: jax.Array) -> Sites:
    step_size = _DIFFUSION_LENGTHS * jnp.sqrt(time_step)
    return choose_sites(walkers, walkers, step_size, jnp.sqrt(problem.inverse_mass(walkers[0])))


def _last_walkers(stream: Stream, populations: Population) -> jax.Array:
    """One time step's walkers, population by population. A run may end between branchings, so they branch again."""
    units = jnp.arange(len(populations.weights), dtype=np.uint32)
    words = stream.branch(0, _LAST_COMB_ADDRESS).fill(units, word_shape())
    copies = jax.vmap(equally_weighted)(populations.position, populations.weights, words)
    walkers = jnp.moveaxis(copies, -1, 1)
    return walkers.reshape(-1, *walkers.shape[2:])
