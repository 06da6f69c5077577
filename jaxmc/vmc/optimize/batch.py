"""The samples of one iteration, and the slope and the curvature that they give the objective.

Nothing here holds the derivatives of log psi for every sample and every parameter: sums over the samples are
differentiated whole.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.engine.runtime.placement import Placement
from jaxmc.stats.averages import from_influence
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.vmc.kinks import kinetic_slopes
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import in_batches, quantile

# A sample whose |grad log psi|^2 is this many times the 90% quantile is taken to lie beside a node.
_BESIDE_NODE = 4.0


class Values(NamedTuple):
    """At each sample: the local energy, its imaginary part if it has one, and |grad log psi|^2 / 2m."""

    energy: jax.Array
    imaginary: jax.Array | None
    kinetic: jax.Array


@struct
class Batch:
    """Samples of |psi|^2 along the last axis, those of one walker side by side.

    Attributes:
        deviations: Their `Values`. The energies are clipped, and taken from their median.
        is_clipped: Whether each one's was.
        objective: "energy" or "variance".
        is_rough: Whether a little bias is worth less noise; see `kinetic_slopes`.
    """

    problem: Problem
    positions: jax.Array
    deviations: Values
    is_clipped: jax.Array
    objective: str = static()
    is_rough: bool = static()

    def log_psi(self, params: PyTree) -> jax.Array:
        """A row of log|psi| at the samples, and one of the phase if there is one."""
        problem = self.problem.at(params)
        return jnp.stack(jax.tree.leaves(each_walker(lambda x: problem.trial(params, x))(self.positions)))

    @jax.jit
    def scores(self) -> PyTree:
        """The derivatives of log psi after all, along a leading axis of samples: complex if there is a phase."""
        problem = self.problem

        def at_sample(x: jax.Array) -> PyTree:
            real = jax.grad(lambda params: problem.at(params).log_amplitude(x))(problem.params)
            if not problem.is_complex:
                return real
            imaginary = jax.grad(lambda params: problem.at(params).phase(x))(problem.params)
            return jax.tree.map(jax.lax.complex, real, imaginary)

        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), each_walker(at_sample)(self.positions))

    def estimate_gradient(self) -> list[Estimate]:
        """That of the objective, for each array of the parameters; see `vmc/gradients.py` for the formulas."""
        whole = self._gradient(self.positions, self.deviations, self.is_clipped)
        return jax.tree.leaves(jax.tree.map(self._with_error, whole, self._gradients_of_groups()), is_leaf=is_estimate)

    def _with_error(self, value: jax.Array, of_groups: jax.Array) -> Estimate:
        error = from_influence(value, of_groups, None).error
        return make_estimate(value, error, np.nan, ENOUGH_CHAINS - 1)

    def _gradients_of_groups(self) -> PyTree:
        """Along a leading axis."""
        n_each = len(self.is_clipped) // ENOUGH_CHAINS

        def in_groups(leaf: jax.Array) -> jax.Array:
            return leaf[..., : ENOUGH_CHAINS * n_each].reshape(*leaf.shape[:-1], ENOUGH_CHAINS, n_each)

        groups = jax.tree.map(in_groups, (self.positions, self.deviations, self.is_clipped))
        return jax.vmap(self._gradient, -2)(*groups)

    def curvature(self, direction: PyTree) -> jax.Array:
        """Half the objective's second derivative along a direction, roughly, and never negative.

        If log psi changes by f, the energy changes by 2 cov(E_L, f) + <|grad f|^2> / 2m + 2 cov(E_L, (f - <f>)^2).
        """

        def change(function: Callable[[Problem], Any]) -> Any:
            return jax.jvp(lambda params: function(self.problem.at(params)), (self.problem.params,), (direction,))[1]

        def of_energy(x: jax.Array) -> jax.Array:
            return change(lambda problem: problem.local(x).energy)

        def of_log_psi(x: jax.Array) -> tuple[jax.Array, Any]:
            def of_parts(x: jax.Array) -> list[jax.Array]:
                return jax.tree.leaves(change(lambda problem: problem.trial(problem.params, x)))

            parts, pull_back = jax.vjp(of_parts, x)
            slopes = [pull_back(list(chosen))[0] for chosen in jnp.eye(len(parts), dtype=x.dtype)]
            return parts[0], sum(jnp.sum(self.problem.inverse_mass(x) * slope**2) for slope in slopes) / 2

        # Where a node moves these terms diverge, and the ones that would cancel them are left out.
        kinetic = self.deviations.kinetic
        most = _BESIDE_NODE * quantile(kinetic, 0.9)
        weights = jnp.where(kinetic > most, most / kinetic, 1) ** 2
        if self.objective == "variance":
            return jnp.var(each_walker(of_energy)(self.positions), where=(kinetic <= most) & ~self.is_clipped)
        f, squares = each_walker(of_log_psi)(self.positions)
        skew = 2 * jnp.mean(weights * _centred(self.deviations.energy) * _centred(f) ** 2)
        return jnp.mean(weights * squares) + jnp.maximum(skew, 0)

    def _gradient(self, positions: jax.Array, deviations: Values, is_clipped: jax.Array) -> PyTree:
        problem = self.problem
        e = _centred(deviations.energy)
        imaginary_e = jnp.zeros_like(e) if deviations.imaginary is None else _centred(deviations.imaginary)
        samples = dataclasses.replace(self, positions=positions)

        def for_energy(params: PyTree) -> jax.Array:
            log_psi = samples.log_psi(params)
            terms = 2 * (jnp.stack([e, imaginary_e])[: len(log_psi)] * log_psi).sum(0)
            if problem.kinetic == "gradient":
                terms += each_walker(lambda x: self._kinetic_term(params, x))(positions)
            return terms.mean()

        def for_variance(params: PyTree) -> jax.Array:
            local = each_walker(problem.at(params).local)(positions)
            explicit = e * local.energy + (0 if local.imaginary is None else imaginary_e * local.imaginary)
            weights = _centred(e**2 + imaginary_e**2)
            return 2 * (jnp.where(is_clipped, 0, explicit) + weights * samples.log_psi(params)[0]).mean()

        return jax.grad(for_energy if self.objective == "energy" else for_variance)(problem.params)

    def _kinetic_term(self, params: PyTree, x: jax.Array) -> jax.Array:
        """A number whose derivative in `params` is that of |grad log psi|^2 / 2m."""
        problem = self.problem
        typical = quantile(self.deviations.kinetic, 0.5)

        def of_part(part: Callable[[Problem, jax.Array], jax.Array]) -> jax.Array:
            def varied(x: jax.Array) -> list[jax.Array]:
                return [part(problem.at(params), x)]

            return kinetic_slopes(problem, lambda x: part(problem, x), varied, x, typical, self.is_rough)[0]

        return of_part(Problem.log_amplitude) + (of_part(Problem.phase) if problem.is_complex else 0)


def read_values(problem: Problem, positions: jax.Array, placement: Placement) -> Values:
    """At positions along the first axis. Outside the support they are NaN."""

    def at_sample(x: jax.Array) -> Values:
        local = problem.local(x)
        kinetic = jnp.sum(problem.inverse_mass(x) * local.gradient**2) / 2
        return Values(jnp.where(jnp.isfinite(problem.log_density(x)), local.energy, jnp.nan), local.imaginary, kinetic)

    return in_batches(at_sample, positions, placement)


def make_batch(problem: Problem, positions: jax.Array, values: Values, objective: str, clip: float | None) -> Batch:
    """`clip` limits deviations of the energy to about so many times their usual size, and has bad samples replaced."""
    positions = jnp.moveaxis(positions, 0, -1)
    if clip is not None:
        # Even with no weight, one NaN would spoil a derivative of the sum.
        is_sound = jnp.isfinite(sum(jax.tree.leaves(values)))
        donor = jnp.argmax(is_sound)

        def mend(leaf: jax.Array) -> jax.Array:
            return jnp.where(jnp.broadcast_to(is_sound, leaf.shape), leaf, leaf[..., donor, None])

        positions, values = jax.tree.map(mend, (positions, values))
    e = values.energy - quantile(values.energy, 0.5)
    usual = quantile(jnp.abs(e), 0.9)
    limit: Any = jnp.inf
    if clip is not None:
        # Where psi is nearly exact the usual size is tiny, and a flaw that few samples see must still be mended.
        limit = jnp.maximum(clip * usual, quantile(values.kinetic, 0.9))
        limit = jnp.where(limit > 0, limit, jnp.inf)
    energy, imaginary = jax.tree.map(lambda leaf: jnp.clip(leaf, -limit, limit), (e, values.imaginary))
    deviations = Values(energy, imaginary, values.kinetic)
    return Batch(problem, positions, deviations, jnp.abs(e) > limit, objective, is_rough=clip is not None)


def mean_over_walkers(values: jax.Array) -> Estimate:
    """Of values in the order of a batch's, whose groups are independent."""
    typical = quantile(values, 0.5)
    return from_influence(typical + (values - typical).mean(), values, ENOUGH_CHAINS)


def _centred(values: jax.Array) -> jax.Array:
    return values - values.mean()
