"""Gives JAX the derivatives of a finished run."""

import dataclasses
import itertools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.derivatives import refuse_derivatives, refuse_derivatives_by
from jaxmc._core.jaxprs.jumps import moves_a_jump
from jaxmc._core.linear import linear_map
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, default_float, is_traced, shapes_of, split_traced, take
from jaxmc.stats.estimate import is_estimate
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import Clamps
from jaxmc.thermal.gradients import verdict
from jaxmc.thermal.gradients.covariances import Weights
from jaxmc.thermal.gradients.errors import Quantity, estimate_gradient
from jaxmc.thermal.gradients.numbers import Bonds, Given
from jaxmc.thermal.gradients.replay import Played, Replay, values_of
from jaxmc.thermal.interactions import Point

R = TypeVar("R")

# Each costs a measurement of its own.
_MOST_CAPTURED = 64
_NO_SECOND_DERIVATIVE = (
    "simulate has no second derivative; take differences of its gradient, or differentiate a response such as "
    "specific_heat or susceptibility"
)
_NOT_AVERAGES = {
    "state": "differentiate the estimates, and pass the state on through jax.lax.stop_gradient",
    "samples": "average with observe, and differentiate its estimate",
    "swap_rates": "they belong to the updates, and are no thermal average",
    "gradient": "that would be a second derivative",
}


def with_gradients(run: R, played: Played, given: Given, gradient_of: Quantity | None, clamps: Clamps | None) -> R:
    """The run, with the `gradient` that was asked for, and ready for JAX to differentiate."""
    if gradient_of is not None:
        gradient = estimate_gradient(gradient_of, run, played, given, clamps)
        run = dataclasses.replace(run, gradient=gradient)  # type: ignore[type-var]
    return _with_derivatives(run, played, given)


def _with_derivatives(run: R, played: Played, given: Given) -> R:
    """The same run, whose estimates and `derive` have their true derivatives by what was `given`."""
    numbers = {name: each for name, each in given.numbers.items() if is_traced(each)}
    if not numbers:
        return run
    result: Any = run
    readout = result._readout
    # The rule may be called after the trace that made these has ended, so it cannot close over them.
    traced, rebuild = split_traced((numbers, (result.estimates, readout, played)))
    places = rebuild(list(range(len(traced))))[0]
    traced_places = jax.tree.map(is_traced, numbers)
    bonds = given.bonds(numbers)

    def outputs(traced: list[Any]) -> PyTree:
        _, (estimates, readout, _) = rebuild(traced)
        return values_of(estimates), readout.influences.values

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        traced = refuse_derivatives(primals[0], _NO_SECOND_DERIVATIVE)

        def tangent_of(is_operand: bool, place: Any) -> Any:
            return tangents[0][place] if is_operand and not isinstance(tangents[0][place], SymbolicZero) else None

        changes = {
            name: list(map(tangent_of, jax.tree.leaves(traced_places[name]), jax.tree.leaves(places[name])))
            for name in places
        }
        _, (estimates, readout, played) = rebuild(traced)
        return outputs(traced), _derivatives(estimates, readout, played, bonds, changes)

    same = jax.custom_jvp(outputs)
    same.defjvp(rule, symbolic_zeros=True)
    values, moments = same(traced)
    others = {
        name: refuse_derivatives_by(numbers, getattr(run, name), f"run.{name} has no derivative; {advice}")
        for name, advice in _NOT_AVERAGES.items()
    }
    return dataclasses.replace(
        result,
        estimates=jax.tree.map(_with_value, result.estimates, values, is_leaf=is_estimate),
        _readout=dataclasses.replace(readout, influences=dataclasses.replace(readout.influences, values=moments)),
        **jax.tree.map(jnp.asarray, given.parameters)._asdict(),
        **others,
    )


def _with_value(estimate: Any, value: jax.Array) -> Any:
    return dataclasses.replace(estimate, value=value)


def _derivatives(
    estimates: PyTree, readout: Any, played: Played, bonds: dict[str, Bonds], changes: dict[str, list[Any]]
) -> PyTree:
    """Those of the estimates' values and of the readout's. `changes` has the tangent of each leaf, or None."""
    job = played.launch.job
    moved = {name: tuple(leaf is not None for leaf in leaves) for name, leaves in changes.items()}
    moved = {name: leaves for name, leaves in moved.items() if any(leaves)}
    moments = readout.influences.values
    unchanged = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (values_of(estimates), moments))
    if not moved:
        return unchanged
    _refuse_unsupported(job.blueprint, job.functions, moved)
    verdict.warn_of_kept_signs(estimates, moved)

    replay = Replay.of(played, readout, {name: bonds[name] for name in moved if name in bonds}, moved)
    validity = verdict.nan_if_void(estimates).reshape(*replay.units.shape[:2], 1)
    direction = {name: _by_element(name, changes[name], replay) * validity for name in moved}
    changed = linear_map(Replay.forward, _backward, replay, direction, shapes_of(replay.moments))
    moment_changes = tuple(zeros | each for zeros, each in zip(unchanged[1], changed, strict=True))
    warming = direction["temperature"][..., 0] if "temperature" in direction else None
    return _present(readout.present, moments, moment_changes, warming), moment_changes


def _by_element(name: str, leaves: list[Any], replay: Replay) -> jax.Array:
    """One number's change, of shape (points or 1, rungs or 1, elements)."""
    change = jnp.concatenate([jnp.ravel(leaf).astype(default_float()) for leaf in leaves if leaf is not None])
    if name in Point._fields:
        return change.reshape(*replay.units.shape[:2], 1)
    # A graph may have one number for all its bonds, or all its sites.
    if name == "couplings":
        change = jnp.broadcast_to(change, len(replay.probe.bonds[name].pairs))
    if name == "fields":
        change = jnp.broadcast_to(change, replay.probe.job.blueprint.n_sites)
    return change[None, None]


def _backward(replay: Replay, weights: tuple[PyTree, PyTree]) -> dict[str, jax.Array]:
    summary = replay.backward(Weights(*take(weights, (..., None))))
    (gradient,) = summary.estimates["gradients"]
    verdict.warn_of_noise(replay.probe.job.blueprint, gradient)
    return values_of(gradient)


@jax.jit
def _present(presenter: Any, moments: PyTree, changes: PyTree, warming: jax.Array | None) -> PyTree:
    """The responses also hold the temperature outright."""

    def values(moments: PyTree, temperature: jax.Array | None) -> PyTree:
        return (presenter if temperature is None else presenter.at(temperature))(*moments)[0]

    temperature = None if warming is None else presenter.scales.point.temperature
    return jax.jvp(values, (moments, temperature), (changes, warming))[1]


def _refuse_unsupported(blueprint: Blueprint, functions: dict[str, Staged], moved: dict[str, tuple[bool, ...]]) -> None:
    if blueprint.twisted and "second_coupling" in moved:
        raise TypeError(
            "second_coupling cannot be differentiated where the helicity modulus is measured; give the bonds as a Graph"
        )
    for name in moved.keys() & functions.keys():
        public_name = "order" if name == "moment" else name
        size = sum(map(np.size, itertools.compress(jax.tree.leaves(functions[name]), moved[name])))
        if size > _MOST_CAPTURED:
            raise TypeError(
                f"{public_name} uses {size:,} numbers that are being differentiated, and at most {_MOST_CAPTURED} can "
                "be; put them in a Graph's couplings or fields, or apply them to the estimates afterwards"
            )
        if moves_a_jump(functions[name], moved[name]):
            raise TypeError(
                f"{public_name} may jump at a place that depends on a number which is being differentiated, and JAX "
                "would miss that; write a smooth step, such as jax.nn.sigmoid, or use jax.lax.stop_gradient"
            )
