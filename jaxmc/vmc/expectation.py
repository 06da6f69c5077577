"""The variational energy, as a function that JAX can differentiate."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.derivatives import refuse_derivatives
from jaxmc._core.tree import PyTree, shapes_of
from jaxmc.engine.chains.plan import Warmup
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged
from jaxmc.vmc.gradients import EnergyGradient
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.model import LogPsi, Model, read_model, read_walkers
from jaxmc.vmc.walk import ADVICE, Settings, WalkOptions, read_settings, walk
from jaxmc.vmc.walls import reaches_comparison

_NO_SECOND_DERIVATIVE = (
    "vmc.energy has no second derivative; take differences of its gradient, or of the smooth curve that "
    "vmc.reweight gives"
)


def energy(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    n_steps: int = 200,
    n_warmup: Warmup = 200,
    **options: Unpack[WalkOptions],
) -> Estimate:
    """The mean local energy over |psi|^2, which is never below the ground state's.

    `jax.grad` of its value estimates the true gradient, in `params`, the mass, and any number that `log_psi` or the
    potential uses. A second derivative is refused.

    Args:
        key: A JAX key.
        hamiltonian: The system.
        log_psi: ``log_psi(params, x)`` is the log of the unnormalised trial function at one configuration. Where
            that changes sign, return log|psi| or a complex log.
        params: Any pytree of real numbers.
        positions: A configuration for each chain, such as an array of shape (chains, particles, 3). One on a node
            or in a wall is replaced.
        n_steps: Measured steps of each chain.
        n_warmup: Unmeasured steps, during which the step size is tuned; "auto" goes on until the chains settle.
        **options: See `WalkOptions`.

    >>> well = mc.vmc.system("linear-well")
    >>> def energy(k):
    ...     return mc.vmc.energy(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": k}, jnp.ones(1024)).value
    >>> [round(float(each), 1) for each in jax.value_and_grad(energy)(1.0)]
    [2.5, 0.5]
    """
    walkers = read_walkers(positions)
    model = read_model(hamiltonian, log_psi, params, shapes_of(walkers, skip_axes=1))
    settings = read_settings(options, walkers, n_steps, n_warmup)
    # The numbers that may be traced travel as arguments; the answer does not depend on them.
    numbers = settings.step_size, settings.target_acceptance, settings.driver.rtol, settings.driver.atol
    estimate = _energy(_with_numbers(settings, (None,) * 4), model, (open_stream(key), walkers, numbers))
    warn_if_flagged(estimate, "energy", ADVICE)
    return estimate


def _with_numbers(settings: Settings, numbers: tuple[Any, ...]) -> Settings:
    step_size, target, rtol, atol = numbers
    driver = dataclasses.replace(settings.driver, rtol=rtol, atol=atol)
    return dataclasses.replace(settings, step_size=step_size, target_acceptance=target, driver=driver)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _energy(settings: Settings, model: Model, rest: tuple[Stream, jax.Array, Any]) -> Estimate:
    stream, walkers, numbers = rest
    return walk(stream, model, walkers, _with_numbers(settings, numbers)).run.energy


def _energy_jvp(settings: Settings, primals: PyTree, tangents: PyTree) -> tuple[Estimate, Estimate]:
    model = refuse_derivatives(primals[0], _NO_SECOND_DERIVATIVE)
    stream, walkers, numbers = jax.lax.stop_gradient(primals[1])
    is_moved = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
    chosen = tuple(jax.tree.leaves(is_moved))
    terms = EnergyGradient(jnp.inf, chosen, _explicit_part(model, is_moved, walkers)) if any(chosen) else None
    found = walk(stream, model, walkers, _with_numbers(settings, numbers), terms).run
    warn_if_flagged({"energy": found.energy}, advice=ADVICE)
    for estimate in found.gradient or []:
        warn_if_flagged(estimate, "gradient", ADVICE)
    moved = [tangent for tangent in jax.tree.leaves(tangents[0]) if not isinstance(tangent, SymbolicZero)]
    pairs = zip(found.gradient or [], moved, strict=True)
    zero = jnp.zeros_like(found.energy.value)
    change = sum((jnp.sum(slope.value * tangent.astype(zero.dtype)) for slope, tangent in pairs), zero)
    return found.energy, Estimate(change, zero, zero, zero, np.zeros((), jax.dtypes.float0))


_energy.defjvp(_energy_jvp, symbolic_zeros=True)


def _explicit_part(model: Model, is_moved: Any, walkers: jax.Array) -> str:
    """Whose explicit derivative of the local energy the gradient needs; see `EnergyGradient`."""
    arguments = shapes_of(jax.tree.map(jnp.asarray, model)), shapes_of(walkers, skip_axes=1)
    if reaches_comparison(Model.log_density, arguments, jax.tree.leaves(is_moved)):
        return "everything"
    return "hamiltonian" if any(jax.tree.leaves((is_moved.potential, is_moved.mass))) else "nothing"
