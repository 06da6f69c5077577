"""Gradients of the energy and of its variance, as covariances of things that walkers observe.

With O the derivative of log psi, dE = 2 Re cov(E_L, O) + <dH>. Differentiating E_L at fixed walkers would give only
the last term: the rest of the gradient is in the walkers' weights.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree, flatten, static, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.stats.estimate import Estimate, with_flags
from jaxmc.stats.tally import Tally
from jaxmc.vmc.job import Terms
from jaxmc.vmc.kinks import kinetic_slopes
from jaxmc.vmc.problem import Local, Problem
from jaxmc.vmc.rounding import deviations, underflow_flag
from jaxmc.vmc.start import deviations_off_centre, quantile

Leaves = list[jax.Array]


class _Deviations(NamedTuple):
    """One walker's values less the typical ones: E_L and O of the formulas, in their real and imaginary parts."""

    e: jax.Array
    imaginary_e: jax.Array | None
    o: Leaves
    imaginary_o: Leaves


def params_only(problem: Problem) -> tuple[bool, ...]:
    """A choice of the problem's leaves to differentiate."""
    marked = jax.tree.map(lambda _: False, problem).at(jax.tree.map(lambda _: True, problem.params))
    return tuple(jax.tree.leaves(marked))


def differentiate(function: Callable[[Problem], Any], problem: Problem, chosen: tuple[bool, ...]) -> Leaves:
    """The gradient with respect to the chosen leaves of the problem."""
    leaves, structure = flatten(problem)

    def of_chosen(values: Leaves) -> jax.Array:
        given = iter(values)
        merged = [next(given) if wanted else leaf for leaf, wanted in zip(leaves, chosen, strict=True)]
        return function(structure.unflatten(merged))

    gradient = jax.grad(of_chosen)(list(itertools.compress(leaves, chosen)))
    return [leaf.astype(problem.mass.dtype) for leaf in gradient]


@struct
class EnergyGradient(Terms):
    """The gradient of the energy.

    Attributes:
        clip: Deviations of the local energy are limited to this many times their usual size, and those that are not
            finite are dropped. Infinity leaves them alone.
        chosen: The leaves of the problem to differentiate.
        explicit: Whose explicit derivative of the local energy to add: "nothing", "hamiltonian" or "everything".
            That of the trial function averages to zero, and only adds noise, unless it moves a wall. In the
            gradient form of the kinetic energy it does not, and is always added.
    """

    clip: Any
    chosen: tuple[bool, ...] = static()
    explicit: str = static(default="nothing")

    @property
    def is_gradient(self) -> bool:
        return True

    @property
    def vanishes_if_exact(self) -> bool:
        return self.explicit == "nothing"

    def centre(self, problem: Problem, walkers: jax.Array, energies: jax.Array) -> PyTree:
        energy = quantile(energies, 0.5)
        usual = quantile(jnp.abs(energies - energy), 0.9)
        scores = each_walker(lambda x: self._scores(problem, x))(walkers)
        has_squares = problem.kinetic == "gradient"
        return {
            "energy": energy,
            "kinetic": quantile(each_walker(problem.squared_gradient)(walkers), 0.5) if has_squares else None,
            "limit": jnp.where(usual > 0, self.clip * usual, jnp.inf),
            "scores": jax.tree.map(lambda values: _finite(values).mean(-1), scores),
        }

    def observe(self, problem: Problem, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        e, imaginary_e, o, imaginary_o = self._deviations(problem, centre, x, local)
        products = [2 * e * each for each in o]
        if imaginary_e is not None:  # Its mean is zero, so its product needs no correction.
            products = [total + 2 * imaginary_e * each for total, each in zip(products, imaginary_o, strict=True)]
        if self.explicit != "nothing":
            explicit = differentiate(lambda problem: self._exposed(problem).local(x).energy, problem, self.chosen)
            products = [total + each for total, each in zip(products, explicit, strict=True)]
        if problem.kinetic == "gradient":
            for slopes in self._kinetic_slopes(problem, x, centre["kinetic"]):
                products = [total + self._usable(each) for total, each in zip(products, slopes, strict=True)]
        return {"e": e, "o": o, "product": products}

    def derive(self, summary: Summary, centres: PyTree) -> PyTree:
        slopes = summary.derive(lambda point, means, variances: self._combine(**means["terms"]), "terms")
        e, o = (deviations(summary, summary.tallies["terms"][name]) for name in ("e", "o"))
        return [with_flags(slope, underflow_flag(e, each)) for slope, each in zip(slopes, o, strict=True)]

    def is_off_centre(self, summary: Summary, centres: PyTree) -> jax.Array:
        def distance(mean: Estimate, tally: Tally, centre: jax.Array) -> jax.Array:
            each = deviations_off_centre(mean.value, deviations(summary, tally), centre)
            return each.reshape(len(each), -1).max(1, initial=0)

        means = summary.estimates["terms"]
        of_energy = distance(means["e"], summary.tallies["energy"], centres["energy"])
        of_scores = jnp.stack(list(map(distance, means["o"], summary.tallies["terms"]["o"], centres["scores"][0])))
        # The rounding of the mean product, in units of the covariance of one sample.
        rounding = float(jnp.finfo(of_energy.dtype).eps) * (1 + of_energy) * (1 + of_scores.max(0))
        return rounding * jnp.sqrt(summary.estimates["energy"].ess) > 1

    def _combine(self, **means: Any) -> Leaves:
        return [product - 2 * means["e"] * o for product, o in zip(means["product"], means["o"], strict=True)]

    def _exposed(self, problem: Problem) -> Problem:
        if self.explicit == "everything":
            return problem
        trial, params = jax.lax.stop_gradient((problem.trial, problem.params))
        return dataclasses.replace(problem, trial=trial, params=params)

    def _scores(self, problem: Problem, x: jax.Array) -> tuple[Leaves, Leaves]:
        """The derivatives of log|psi| and of the phase."""
        of_phase = differentiate(lambda problem: problem.phase(x), problem, self.chosen) if problem.is_complex else []
        return differentiate(lambda problem: problem.log_amplitude(x), problem, self.chosen), of_phase

    def _kinetic_slopes(self, problem: Problem, x: jax.Array, typical: jax.Array) -> list[Leaves]:
        """Those from log|psi|, and from the phase if there is one."""

        def of_part(part: Callable[[Problem, jax.Array], jax.Array]) -> Leaves:
            def scores(x: jax.Array) -> Leaves:
                return differentiate(lambda problem: part(problem, x), problem, self.chosen)

            return kinetic_slopes(problem, lambda x: part(problem, x), scores, x, typical, jnp.isfinite(self.clip))

        parts = [Problem.log_amplitude, Problem.phase] if problem.is_complex else [Problem.log_amplitude]
        return [of_part(part) for part in parts]

    def _deviations(self, problem: Problem, centre: PyTree, x: jax.Array, local: Local) -> _Deviations:
        limit = centre["limit"]
        energies = local.energy - centre["energy"], local.imaginary
        e, imaginary_e = jax.tree.map(lambda value: jnp.clip(self._usable(value), -limit, limit), energies)
        scores = self._scores(problem, x)
        o, imaginary_o = jax.tree.map(lambda score, typical: self._usable(score - typical), scores, centre["scores"])
        return _Deviations(e, imaginary_e, o, imaginary_o)

    def _usable(self, values: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(self.clip), _finite(values), values)


@struct
class VarianceGradient(EnergyGradient):
    """The gradient of the variance of the local energy: 2 cov(E_L, dE_L) + 2 cov(|E_L - E|^2, O)."""

    def observe(self, problem: Problem, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        e, imaginary_e, o, _ = self._deviations(problem, centre, x, local)
        square = e * e if imaginary_e is None else e * e + imaginary_e * imaginary_e

        def slopes_of(part: str) -> Leaves:
            found = differentiate(lambda problem: getattr(problem.local(x), part), problem, self.chosen)
            return [jnp.where(jnp.abs(e) < centre["limit"], self._usable(each), 0) for each in found]

        slopes = slopes_of("energy")
        products = [2 * (e * slope + square * score) for slope, score in zip(slopes, o, strict=True)]
        if imaginary_e is not None:
            pairs = zip(products, slopes_of("imaginary"), strict=True)
            products = [total + 2 * imaginary_e * slope for total, slope in pairs]
        mixed = [slope + 2 * e * score for slope, score in zip(slopes, o, strict=True)]
        return {"e": e, "square": square, "o": o, "mixed": mixed, "product": products}

    def _combine(self, **means: Any) -> Leaves:
        e = means["e"]
        score_factor = 2 * (2 * e * e - means["square"])
        each_leaf = zip(means["product"], means["mixed"], means["o"], strict=True)
        return [product - 2 * e * mixed + score_factor * o for product, mixed, o in each_leaf]


def _finite(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, 0)
