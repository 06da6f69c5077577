"""Gradients of the energy and of its variance, as covariances of things that walkers observe.

With O the derivative of log psi, dE = 2 Re cov(E_L, O) + <dH>. Differentiating E_L at fixed walkers would give only
the last term: the rest of the gradient is in the walkers' weights.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree, flatten, static, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.vmc.job import Terms
from jaxmc.vmc.model import Local, Model
from jaxmc.vmc.start import quantile

Leaves = list[jax.Array]


def params_only(model: Model) -> tuple[bool, ...]:
    """A choice of the model's leaves to differentiate."""
    marked = jax.tree.map(lambda _: False, model).at(jax.tree.map(lambda _: True, model.params))
    return tuple(jax.tree.leaves(marked))


def differentiate(function: Callable[[Model], Any], model: Model, chosen: tuple[bool, ...]) -> Leaves:
    """The gradient with respect to the chosen leaves of the model."""
    leaves, structure = flatten(model)

    def of_chosen(values: Leaves) -> jax.Array:
        given = iter(values)
        return function(structure.unflatten([next(given) if c else x for x, c in zip(leaves, chosen, strict=True)]))

    gradient = jax.grad(of_chosen)([leaf for leaf, wanted in zip(leaves, chosen, strict=True) if wanted])
    return [leaf.astype(model.mass.dtype) for leaf in gradient]


@struct
class EnergyGradient(Terms):
    """The gradient of the energy.

    Attributes:
        clip: Deviations of the local energy are limited to this many times their usual size, and those that are not
            finite are dropped. Infinity leaves them alone.
        chosen: The leaves of the model to differentiate.
        explicit: Whose explicit derivative of the local energy to add: "nothing", "hamiltonian" or "everything".
            That of the trial function averages to zero, and only adds noise, unless it moves a wall.
    """

    clip: Any
    chosen: tuple[bool, ...] = static()
    explicit: str = static(default="nothing")

    @property
    def vanishes_if_exact(self) -> bool:
        return self.explicit == "nothing"

    def centre(self, model: Model, walkers: jax.Array, energies: jax.Array) -> PyTree:
        energy = quantile(energies, 0.5)
        usual = quantile(jnp.abs(energies - energy), 0.9)
        scores = each_walker(lambda x: self._scores(model, x))(walkers)
        return {
            "energy": energy,
            "limit": jnp.where(usual > 0, self.clip * usual, jnp.inf),
            "scores": jax.tree.map(lambda values: _finite(values).mean(-1), scores),
        }

    def observe(self, model: Model, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        e, imaginary, o, phase_o = self._deviations(model, centre, x, local)
        products = [2 * e * each for each in o]
        if imaginary is not None:  # Its mean is zero, so its product needs no correction.
            products = [total + 2 * imaginary * each for total, each in zip(products, phase_o, strict=True)]
        if self.explicit != "nothing":
            explicit = differentiate(lambda model: self._exposed(model).local(x).energy, model, self.chosen)
            products = [total + each for total, each in zip(products, explicit, strict=True)]
        return {"e": e, "o": o, "product": products}

    def derive(self, summary: Summary, centres: PyTree) -> PyTree:
        return summary.derive(lambda point, means, variances: self._combine(**means["terms"]), "terms")

    def _combine(self, **means: Any) -> Leaves:
        return [product - 2 * means["e"] * o for product, o in zip(means["product"], means["o"], strict=True)]

    def _exposed(self, model: Model) -> Model:
        if self.explicit == "everything":
            return model
        trial, params = jax.lax.stop_gradient((model.trial, model.params))
        return dataclasses.replace(model, trial=trial, params=params)

    def _scores(self, model: Model, x: jax.Array) -> tuple[Leaves, Leaves]:
        """The derivatives of log|psi| and of the phase."""
        of_phase = differentiate(lambda model: model.phase(x), model, self.chosen) if model.is_complex else []
        return differentiate(lambda model: model.log_amplitude(x), model, self.chosen), of_phase

    def _deviations(self, model: Model, centre: PyTree, x: jax.Array, local: Local) -> tuple[Any, Any, Leaves, Leaves]:
        limit = centre["limit"]
        energies = local.energy - centre["energy"], local.imaginary
        e, imaginary = jax.tree.map(lambda value: jnp.clip(self._usable(value), -limit, limit), energies)
        o, phase_o = jax.tree.map(lambda a, b: self._usable(a - b), self._scores(model, x), centre["scores"])
        return e, imaginary, o, phase_o

    def _usable(self, values: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(self.clip), _finite(values), values)


@struct
class VarianceGradient(EnergyGradient):
    """The gradient of the variance of the local energy: 2 cov(E_L, dE_L) + 2 cov(|E_L - E|^2, O)."""

    def observe(self, model: Model, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        e, imaginary, o, _ = self._deviations(model, centre, x, local)
        square = e * e if imaginary is None else e * e + imaginary * imaginary

        def slopes(part: str) -> Leaves:
            found = differentiate(lambda model: getattr(model.local(x), part), model, self.chosen)
            return [jnp.where(jnp.abs(e) < centre["limit"], self._usable(each), 0) for each in found]

        d = slopes("energy")
        products = [2 * (e * slope + square * score) for slope, score in zip(d, o, strict=True)]
        if imaginary is not None:
            products = [total + 2 * imaginary * each for total, each in zip(products, slopes("imaginary"), strict=True)]
        mixed = [slope + 2 * e * score for slope, score in zip(d, o, strict=True)]
        return {"e": e, "square": square, "o": o, "mixed": mixed, "product": products}

    def _combine(self, **means: Any) -> Leaves:
        e, square = means["e"], means["square"]
        each_leaf = zip(means["product"], means["mixed"], means["o"], strict=True)
        return [product - 2 * e * mixed + 2 * (2 * e * e - square) * o for product, mixed, o in each_leaf]


def _finite(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, 0)
