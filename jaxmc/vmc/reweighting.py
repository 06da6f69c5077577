"""Correlated sampling: the energies of many trial functions from the walkers of one."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree, shapes_of, struct
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.record import Summary
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.job import Terms
from jaxmc.vmc.model import Local, LogPsi, Model, read_model, read_walkers
from jaxmc.vmc.running import read_sets
from jaxmc.vmc.start import quantile
from jaxmc.vmc.walk import ADVICE, Walked, WalkOptions, excuse_rounding, read_settings, walk

# Weights of infinite variance still look as if they kept a tenth of the samples.
_LEAST_KEPT = 0.25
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
    walkers, targets = read_walkers(positions), read_sets(log_psi, targets, "targets")
    model = read_model(hamiltonian, log_psi, params, shapes_of(walkers, skip_axes=1))
    given, wanted = shapes_of(targets, skip_axes=1), shapes_of(model.params)
    if jax.tree.flatten(given) != jax.tree.flatten(wanted):
        raise ValueError(f"targets holds sets like {given}; give them the structure of params, {wanted}")
    settings = read_settings(options, walkers, n_steps, n_warmup)
    curve = _finish(walk(open_stream(key), model, walkers, settings, Reweighting(targets)))
    warn_if_flagged(curve, "energy", {**ADVICE, Flag.HEAVY_TAIL: _COLLAPSED})
    return curve


@jax.jit
def _finish(walked: Walked) -> Estimate:
    curve, spread, collapsed = walked.run.gradient
    return with_flags(excuse_rounding(curve, spread, walked.rounding), collapsed)


@struct
class Reweighting(Terms):
    """The weight of each target's |psi|^2, and its product with that target's local energy."""

    targets: PyTree

    def centre(self, model: Model, walkers: jax.Array, energies: jax.Array) -> PyTree:
        found = each_walker(lambda x: self._at_targets(model, x))(walkers)
        return jax.tree.map(lambda values: quantile(values, 0.5), found)

    def observe(self, model: Model, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        log_weight, energy = jax.tree.map(jnp.subtract, self._at_targets(model, x), centre)
        weight = jnp.exp(log_weight)
        return {"weight": weight, "weighted": jnp.where(weight == 0, 0, weight * energy)}

    def derive(self, summary: Summary, centres: PyTree) -> PyTree:
        def curve(centre: PyTree, means: PyTree, variances: PyTree) -> tuple[jax.Array, ...]:
            weight, weighted = means["terms"]["weight"], means["terms"]["weighted"]
            kept = 1 / (1 + variances["terms"]["weight"] / weight**2)
            return centre[1] + weighted / weight, kept, jnp.sqrt(variances["terms"]["weighted"]) / weight

        energy, kept, spread = summary.derive(curve, "terms", points=centres)
        return energy, spread.value, flag_if(~(kept.value >= _LEAST_KEPT), Flag.HEAVY_TAIL)

    def _at_targets(self, model: Model, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        def at_target(params: PyTree) -> tuple[jax.Array, jax.Array]:
            target = model.at(params)
            return 2 * (target.log_amplitude(x) - model.log_amplitude(x)), target.local(x).energy

        return jax.vmap(at_target)(self.targets)
