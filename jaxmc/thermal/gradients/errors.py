"""The gradient of one quantity, with error bars.

The gradient is a sum of the derivatives of means and variances, with weights that are themselves estimates. To carry
their noise too, the replay measures it a second time, with each group of chains at the weights that it alone would
give. That sum is a little biased, but its scatter between the groups is the error of the first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.derivatives import outside_grad, without_derivatives
from jaxmc._core.jaxprs.walk import Labels, follow
from jaxmc._core.once import call_once
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, align, as_inexact, flatten, shapes_of, take
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.result import derive_silently
from jaxmc.stats.batches import scatter, sum_by
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.thermal.blind_spots import Fluctuations
from jaxmc.thermal.clamps import Clamps
from jaxmc.thermal.gradients import verdict
from jaxmc.thermal.gradients.covariances import Weights
from jaxmc.thermal.gradients.numbers import Given
from jaxmc.thermal.gradients.replay import Played, Replay, values_of
from jaxmc.thermal.gradients.slopes import averages_in
from jaxmc.thermal.verdict import ADVICE

Quantity = str | Callable[[PyTree, PyTree], Any]

# Few enough that each has weights near those of all. It divides the driver's numbers of groups.
_MOST_GROUPS = 32


def check_quantity(gradient_of: Quantity | None, n_chains: int) -> None:
    if gradient_of is None:
        return
    if not isinstance(gradient_of, str):
        checks.function("gradient_of", gradient_of, "lambda mean, variance: mean['energy'] ** 2, or a name")
    if n_chains < ENOUGH_CHAINS:
        raise ValueError(f"n_chains is {n_chains}, and a gradient's errors come from them; use {ENOUGH_CHAINS} or more")


def estimate_gradient(
    gradient_of: Quantity, run: Any, played: Played, given: Given, clamps: Clamps | None
) -> dict[str, Estimate]:
    """By each parameter and each of the system's own numbers. Outside `jit` it warns of flags."""
    function = without_derivatives(_read_quantity(gradient_of, run))
    names = [name for name in given.numbers if name not in given.functions]
    if played.launch.job.blueprint.twisted and "second_coupling" in names:
        names.remove("second_coupling")
    bonds = given.bonds(names)
    with outside_grad(run, function, played):
        replay = Replay.of(played, run._readout, bonds, dict.fromkeys(names, (True,)))
        question = call_once(_ask, function, run._readout, run.estimates)
        summary = replay.backward(question.weights, question.group_weights)
        is_idle = _find_idle(names, bonds, clamps, played.launch.points)
        gradient = call_once(_answer, question, summary, run.estimates, run._readout.present, is_idle)
    warn_if_flagged(gradient, "gradient", ADVICE)
    return {name: gradient[name] for name in names}


def _read_quantity(gradient_of: Quantity, run: Any) -> Staged:
    if isinstance(gradient_of, str):
        checks.choice("gradient_of", gradient_of, run.estimates)

    def quantity(means: PyTree, variances: PyTree) -> jax.Array:
        value = means[gradient_of] if isinstance(gradient_of, str) else gradient_of(means, variances)
        batch = run.temperature.shape
        if not isinstance(value, jax.Array) or value.shape not in ((), batch):
            raise ValueError(
                f"gradient_of gives {jax.tree.map(jnp.shape, value)} for its shape; make it one number, or one a "
                f"point, {batch}, as lambda mean, variance: mean['correlation'][..., 1] is, or use jax.jacrev"
            )
        return as_inexact(value)

    shapes = shapes_of(values_of(run.estimates))
    return stage(quantity, shapes, shapes)


class _Question(NamedTuple):
    """
    Attributes:
        warming: The slope that the quantity has by holding the temperature outright, of shape (points, rungs).
        warming_shifts: What each group adds to that, along a last axis.
        flag_bits: Those of the quantity.
    """

    weights: Weights
    group_weights: Weights
    warming: jax.Array
    warming_shifts: jax.Array
    flag_bits: jax.Array


def _ask(function: Staged, readout: Any, estimates: PyTree) -> _Question:
    influences = readout.influences
    moments = tuple(map(averages_in, influences.values))
    temperature = readout.present.scales.point.temperature

    def total(moments: PyTree, temperature: jax.Array) -> jax.Array:
        return function(*readout.present.at(temperature)(*moments)).sum()

    counts = _regroup(influences.counts)
    pulls = jax.tree.map(_regroup, tuple(map(averages_in, influences.pulls)))
    shifts = jax.tree.map(lambda pull: jnp.moveaxis(pull / align(counts, pull), 0, -1).astype(pull.dtype), pulls)
    (weights, warming), linear = jax.linearize(lambda moments: jax.grad(total, (0, 1))(moments, temperature), moments)
    weight_shifts, warming_shifts = jax.vmap(linear, -1, -1)(shifts)

    weights = take(weights, (..., None))
    is_used = _find_used(lambda moments: total(moments, temperature), moments)
    only_used = functools.partial(jax.tree.map, lambda used, leaf: leaf if used else None)
    of_means, of_variances = only_used(is_used, jax.tree.map(jnp.add, weights, weight_shifts))
    return _Question(
        Weights(*only_used(is_used, weights)),
        Weights(of_means, of_variances, only_used(is_used[1], shifts[0])),
        warming,
        warming_shifts,
        derive_silently(readout, estimates, function).flag_bits,
    )


def _find_used(function: Callable[[PyTree], jax.Array], tree: PyTree) -> PyTree:
    """For each leaf, whether the function reads it. The others cost the replay nothing."""
    leaves, structure = flatten(tree)
    names = [str(place) for place in range(len(leaves))]
    (used,) = follow(jax.make_jaxpr(function)(tree), [Labels({name}) for name in names], lambda _, labels: labels)
    return structure.unflatten([name in used for name in names])


def _regroup(sums: jax.Array) -> jax.Array:
    """From the shape (1, groups, ...) to (fewer groups, ...). Chain i is in group i % their number."""
    n_groups = min(sums.shape[1], _MOST_GROUPS)
    return sum_by(sums[0], jnp.arange(sums.shape[1]) % n_groups, n_groups)


def _find_idle(names: list[str], bonds: Any, clamps: Clamps | None, points: Any) -> dict[str, Any]:
    """The elements whose term in H cannot change from sweep to sweep."""
    idle: dict[str, Any] = dict.fromkeys(names, np.False_)
    held = None if clamps is None else clamps.mask.all(0)
    if "fields" in names and held is not None:
        idle["fields"] = held[None, None]
    if "couplings" in names:
        is_held = False if held is None else held[bonds["couplings"].pairs].all(1)[None, None]
        idle["couplings"] = (points.coupling == 0)[:, None, None] | is_held
    return idle


def _answer(
    question: _Question, summary: Summary, estimates: PyTree, presenter: Any, is_idle: dict[str, Any]
) -> dict[str, Estimate]:
    batch = presenter.batch
    ladders = question.warming.shape
    counts = _regroup(summary.influences.counts)
    found = {name: Fluctuations.of(summary.grid.counts, each) for name, each in summary.tallies["gradients"][0].items()}

    def of_one(name: str, sampled: Estimate) -> Estimate:
        value = sampled.value * verdict.nan_if_void(estimates).reshape(*ladders, 1)
        pulls = _regroup(summary.influences.pulls[0]["gradients"][1][name])
        if name == "temperature":
            value += question.warming[..., None]
            pulls += align(counts, pulls) * jnp.moveaxis(question.warming_shifts, -1, 0)[..., None]
        unit = jnp.maximum(abs(pulls).max(0), np.finfo(pulls.dtype).tiny)
        spread = scatter(counts[None], (pulls / unit[None])[None])

        # Quenched chains scatter unevenly by nature. If nothing varied at a point, then neither did the quantity.
        are_few = found[name].are_few & (not presenter.blueprint.is_quenched)
        is_unseen = (are_few | found[name].is_constant) & ~found["temperature"].is_constant
        own = verdict.of_own_samples(presenter.blueprint, sampled).flag_bits | flag_if(is_unseen, Flag.FEW_SAMPLES)
        shared = jnp.broadcast_to(question.flag_bits, batch) | verdict.inherited(estimates, name)
        flag_bits = jnp.where(is_idle[name], 0, own) | shared.reshape(*ladders, 1)
        estimate = make_estimate(value, unit * jnp.sqrt(spread.variance), sampled.ess, spread.dof, flag_bits)
        shape = (*batch, -1) if name in ("couplings", "fields") else batch
        return jax.tree.map(lambda field: field.reshape(shape), estimate)

    return {name: of_one(name, sampled) for name, sampled in summary.estimates["gradients"][0].items()}
