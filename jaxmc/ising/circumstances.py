"""What only an Ising model knows about the states that its run may have missed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, default_float, namespace, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.ising.hubs import keep_their_signs
from jaxmc.ising.pieces import are_frozen
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.thermal.blind_spots import SIGNIFICANT_ERRORS
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import Clamps, behaviours_under
from jaxmc.thermal.verdict import ADVICE, Circumstances, Estimates

_FROZEN_ADVICE = (
    "a piece of the graph, such as a hub with its neighbours, is frozen one way round, since these updates seldom turn "
    "it over; use tempering or, if the bonds are not frustrated, swendsen-wang or wolff"
)


@struct
class IsingCircumstances(Circumstances):
    """`mean_field` is that of `Phases`, and `piece_fractions` those of `Pieces` or None."""

    mean_field: Any
    piece_fractions: Any

    @property
    def may_face_away(self) -> Any:
        return self.hot & (self.mean_field is not None)

    def own_flags(self, blueprint: Blueprint, summary: Summary, scalars: Estimates, response_errors: Estimates) -> Any:
        # With clamps, a state has no inverse.
        susceptibility_error = response_errors["magnetization"]
        has_wrong_sign = not blueprint.clamps and self._has_wrong_sign(scalars, susceptibility_error, blueprint.n_sites)
        return flag_if(self._has_frozen_piece(blueprint, summary) | has_wrong_sign, Flag.NOT_EQUILIBRATED)

    def advise(self, blueprint: Blueprint, summary: Summary) -> dict[Flag, str]:
        is_frozen = self._has_frozen_piece(blueprint, summary).any()
        return ADVICE | {Flag.NOT_EQUILIBRATED: _FROZEN_ADVICE} if is_frozen else ADVICE

    def _has_frozen_piece(self, blueprint: Blueprint, summary: Summary) -> Any:
        estimates = summary.estimates
        is_frozen = np.zeros((1, 1), bool)
        if "imbalances" in estimates:
            size = blueprint.by_name(estimates["scalars"])["abs_magnetization"]
            is_frozen = is_frozen | are_frozen(self.piece_fractions, estimates["imbalances"], size)
        if "hubs" in estimates:
            is_frozen = is_frozen | keep_their_signs(estimates["hubs"], self.symmetric)
        return is_frozen

    def _has_wrong_sign(self, scalars: Estimates, susceptibility_error: Any, n_sites: int) -> Any:
        """In a field: lattices that face against it, or that never do though it is too weak to forbid that."""
        points = self.points
        is_uniform = self.mean_field is None
        field = abs(points.field) if is_uniform else self.mean_field
        zeeman = n_sites * (field[:, None] / points.temperature)
        variance_error = susceptibility_error * points.temperature / n_sites
        is_wrong = _misses_inverse(scalars, variance_error, zeeman, is_uniform)
        if is_uniform:
            magnetization = scalars["magnetization"]
            along_field = namespace(points).sign(points.field)[:, None] * magnetization.value
            is_wrong |= along_field < -SIGNIFICANT_ERRORS * magnetization.error
        return is_wrong & (zeeman > 0)


def _misses_inverse(scalars: dict[str, Estimate], variance_error: Any, zeeman: Any, is_uniform: bool) -> Any:
    """Whether M had its rarer sign much less often than it must, and that matters to its mean or its variance.

    Inverting every spin changes only the energy in the field, so the inverse of a state has a known weight. `zeeman`
    is Σ |B_i| / T, and `variance_error` the error of the variance of M / N.
    """
    xp = namespace(scalars, zeeman)
    magnetization = scalars["magnetization"]
    size = scalars["abs_magnetization"].value
    typical = scalars["magnetization_squared"].value / size
    exponent = 2 * zeeman * (typical if is_uniform else 1)
    # ⟨|m|⟩ - |⟨m⟩| is at least this, by Jensen's inequality.
    due = 2 * size * xp.exp(-exponent) / (1 + xp.exp(-exponent))
    seen = size - abs(magnetization.value)
    rounding = 2 * float(np.finfo(size.dtype).eps) * size
    shortfall = due - xp.where(seen > rounding, seen, 0)
    matters = (shortfall > 2 * magnetization.error) | (typical * shortfall > variance_error)
    return (shortfall > due / 2) & matters


@functools.partial(jax.jit, static_argnames="chain_shape")
def try_out(observable: Staged, chain_shape: tuple[int, ...], clamps: Clamps | None) -> PyTree:
    """A `Behaviour` for each leaf of the observable."""

    def trial(key: jax.Array, fraction: jax.Array) -> jax.Array:
        spins = jnp.where(jax.random.bernoulli(key, fraction / 2, chain_shape), -1, 1).astype(default_float())
        return jnp.stack([spins, -spins])

    return behaviours_under(clamps, observable, trial)
