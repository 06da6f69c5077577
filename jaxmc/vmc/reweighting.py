"""Correlated sampling: the energies of many trial functions from the walkers of one."""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, is_traced, same_shapes, shapes_of, struct
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.record import Summary
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.weights import collapse_flag, fraction_kept
from jaxmc.vmc.advice import ADVICE
from jaxmc.vmc.arguments import read_problem, read_sets
from jaxmc.vmc.defects.verdict import Sites, find_defects
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.job import Terms
from jaxmc.vmc.problem import Local, LogPsi, Problem
from jaxmc.vmc.rounding import deviations, excuse_rounding
from jaxmc.vmc.settings import WalkOptions, read_settings
from jaxmc.vmc.start import quantile
from jaxmc.vmc.walk import walk_centred
from jaxmc.vmc.walkers import read_walkers

# Beyond it the square of a weight may leave the range of floats.
_LARGEST_LOG_WEIGHT = 30
_COLLAPSED = "the weights have collapsed onto a few walkers; sample at parameters nearer to those targets"


def reweight(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    targets: PyTree,
    *,
    n_steps: int = 200,
    n_warmup: Warmup = 200,
    **options: Unpack[WalkOptions],
) -> Estimate:
    """The energy at each of `targets`, from walkers that sample the trial function at `params`.

    All the energies share their noise, so the curve is smooth and its differences are far more precise than its
    error bars. A target whose weights keep less than a quarter of the samples is flagged as ``heavy_tail``.

    Args:
        targets: Like `params`, with a leading axis of parameter sets. Their trial functions must vanish wherever
            the sampled one does.

    The other arguments are those of `energy`.

    >>> well = mc.vmc.system("linear-well")
    >>> ks = {"k": jnp.array([0.8, 1.0])}
    >>> curve = mc.vmc.reweight(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 0.9}, jnp.ones(1024), ks)
    >>> [round(float(value), 1) for value in curve.value]
    [2.5, 2.5]
    """
    walkers = read_walkers(positions)
    targets = read_sets("targets", log_psi, targets)
    settings = read_settings(options, walkers, n_steps, n_warmup)
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration, settings.kinetic)
    one_target = shapes_of(targets, skip_axes=1)
    if not same_shapes(one_target, problem.params):
        wanted = shapes_of(problem.params)
        raise ValueError(f"targets holds sets like {one_target}; give them the structure of params, {wanted}")
    walked = walk_centred(open_stream(key), problem, walkers, settings, Reweighting(targets))
    energies = call_once(_finish, walked.derived, walked.rounding, walked.is_off_centre)
    defects = find_defects(problem.at(targets), _for_each_target(walked.sites, len(energies.value)))
    energies = with_flags(energies, defects.flag_bits(energies.error))
    warn_if_flagged(energies, "energy", {**ADVICE, Flag.HEAVY_TAIL: _COLLAPSED})
    return energies


class _Curve(NamedTuple):
    """At each target: the energy, the deviation of its single samples, and the fraction that the weights kept."""

    energy: Estimate
    deviation: jax.Array
    kept: jax.Array


def _finish(curve: _Curve, rounding: jax.Array, is_off_centre: jax.Array) -> Estimate:
    energy = excuse_rounding(curve.energy, curve.deviation, rounding)
    return with_flags(energy, collapse_flag(curve.kept) | flag_if(is_off_centre, Flag.LOW_PRECISION))


def _for_each_target(sites: Sites, n_targets: int) -> Sites:
    xp: Any = jnp if is_traced(sites) else np
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (n_targets, *leaf.shape)), sites)


@struct
class Reweighting(Terms):
    """The weight of each target's |psi|^2, and its product with that target's local energy."""

    targets: PyTree

    def centre(self, problem: Problem, walkers: jax.Array, energies: jax.Array) -> PyTree:
        found = each_walker(lambda x: self._at_targets(problem, x))(walkers)
        return jax.tree.map(lambda values: quantile(values, 0.5), found)

    def observe(self, problem: Problem, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        log_weight, energy = jax.tree.map(jnp.subtract, self._at_targets(problem, x), centre)
        weight = jnp.exp(log_weight)
        return {"weight": weight, "weighted": jnp.where(weight == 0, 0, weight * energy)}

    def derive(self, summary: Summary, centres: PyTree) -> _Curve:
        def energy(centre: PyTree, means: PyTree, variances: PyTree) -> jax.Array:
            _, typical_energy = centre
            return typical_energy + means["terms"]["weighted"] / means["terms"]["weight"]

        means, variances = (moments["terms"] for moments in summary.influences.values)
        return _Curve(
            energy=summary.derive(energy, "terms", points=centres),
            deviation=deviations(summary, summary.tallies["terms"]["weighted"]) / means["weight"],
            kept=fraction_kept(means["weight"], variances["weight"]),
        )

    def is_off_centre(self, summary: Summary, centres: PyTree) -> jax.Array:
        _, typical_energy = centres
        energy = summary.estimates["energy"]
        rounding = float(jnp.finfo(typical_energy.dtype).eps) * jnp.abs(typical_energy - energy.value[:, None])
        log_weight = jnp.log(summary.estimates["terms"]["weight"].value)
        is_coarse = rounding > self.derive(summary, centres).energy.error
        return (is_coarse | (jnp.abs(log_weight) > _LARGEST_LOG_WEIGHT)).any(1)

    def _at_targets(self, problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log of each target's weight, and its local energy."""

        def at_target(params: PyTree) -> tuple[jax.Array, jax.Array]:
            target = problem.at(params)
            log_weight = 2 * (target.log_amplitude(x) - problem.log_amplitude(x))
            return log_weight, target.local(x).energy

        return jax.vmap(at_target)(self.targets)
