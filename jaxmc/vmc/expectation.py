"""The local energy and its mean, as functions that JAX can differentiate."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxmc._core import checks
from jaxmc._core.derivatives import outside_grad, refuse_derivatives
from jaxmc._core.jaxprs.jumps import reaches_comparison
from jaxmc._core.tree import PyTree, shapes_of
from jaxmc.engine.chains.plan import Warmup
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged
from jaxmc.vmc.advice import ADVICE
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.conclusion import Walked
from jaxmc.vmc.gradients import EnergyGradient
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.problem import LogPsi, Problem
from jaxmc.vmc.settings import Settings, WalkOptions, read_settings
from jaxmc.vmc.walk import doubt_trial, walk_centred
from jaxmc.vmc.walkers import Ensembles, read_walkers

_NO_SECOND_DERIVATIVE = (
    "vmc.energy has no second derivative; take differences of its gradient, or of the smooth curve that "
    "vmc.reweight gives"
)


def local_energy(hamiltonian: Hamiltonian, log_psi: LogPsi, params: PyTree, x: Any) -> jax.Array:
    """``H psi / psi`` at one configuration, by automatic differentiation. It is complex if `log_psi` is.

    >>> oscillator = mc.vmc.Hamiltonian(lambda x: x**2 / 2)
    >>> float(mc.vmc.local_energy(oscillator, lambda a, x: -a * x**2, 0.5, 2.0))
    0.5
    """
    x = checks.real_array("x", x, domain=None)
    return _local_energy(read_problem(hamiltonian, log_psi, params, shapes_of(x)), x)


@jax.jit
def _local_energy(problem: Problem, x: jax.Array) -> jax.Array:
    local = problem.local(x)
    return local.energy if local.imaginary is None else jax.lax.complex(local.energy, local.imaginary)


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
        positions: A configuration for each chain, such as an array of shape (chains, particles, 3), or the `state`
            of a run. One on a node or in a wall is replaced.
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
    settings = read_settings(options, walkers, n_steps, n_warmup)
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration, settings.kinetic)
    driver = settings.driver
    numbers = _Numbers(settings.steps, settings.target_acceptance, driver.rtol, driver.atol)
    estimate = _energy(_with_numbers(settings, _Numbers()), problem, _Sampling(open_stream(key), walkers, numbers))
    warn_if_flagged(estimate, "energy", ADVICE)
    return estimate


class _Numbers(NamedTuple):
    """The settings that may be traced, and so travel as arguments."""

    steps: Any = None
    target_acceptance: Any = None
    rtol: Any = None
    atol: Any = None


class _Sampling(NamedTuple):
    """The arguments on which the true energy does not depend."""

    stream: Stream
    walkers: Ensembles
    numbers: _Numbers

    def walk(self, problem: Problem, settings: Settings, terms: EnergyGradient | None = None) -> Walked:
        walked = walk_centred(self.stream, problem, self.walkers, _with_numbers(settings, self.numbers), terms)
        return doubt_trial(problem, walked)


def _with_numbers(settings: Settings, numbers: _Numbers) -> Settings:
    driver = dataclasses.replace(settings.driver, rtol=numbers.rtol, atol=numbers.atol)
    return dataclasses.replace(
        settings, steps=numbers.steps, target_acceptance=numbers.target_acceptance, driver=driver
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _energy(settings: Settings, problem: Problem, sampling: _Sampling) -> Estimate:
    return sampling.walk(problem, settings).energy


def _energy_jvp(settings: Settings, primals: PyTree, tangents: PyTree) -> tuple[Estimate, Estimate]:
    problem, sampling = primals
    problem_tangent, _ = tangents
    problem = refuse_derivatives(problem, _NO_SECOND_DERIVATIVE)
    sampling = jax.lax.stop_gradient(sampling)

    is_moved = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), problem_tangent)
    chosen = tuple(jax.tree.leaves(is_moved))
    terms = None
    if any(chosen):
        terms = EnergyGradient(jnp.inf, chosen, _explicit_part(problem, is_moved, sampling.walkers))
    with outside_grad(problem, sampling):
        walked = sampling.walk(problem, settings, terms)
    slopes = walked.derived or []
    warn_if_flagged(walked.energy, "energy", ADVICE)
    for slope in slopes:
        warn_if_flagged(slope, "gradient", ADVICE)

    zero = jnp.zeros_like(walked.energy.value)
    change = zero
    for slope, tangent in zip(slopes, itertools.compress(jax.tree.leaves(problem_tangent), chosen), strict=True):
        change = change + jnp.sum(slope.value * tangent.astype(zero.dtype))
    return walked.energy, Estimate(change, zero, zero, zero, np.zeros((), jax.dtypes.float0))


_energy.defjvp(_energy_jvp, symbolic_zeros=True)


def _explicit_part(problem: Problem, is_moved: Any, walkers: Ensembles) -> str:
    """Whose explicit derivative of the local energy the gradient needs; see `EnergyGradient`."""
    arguments = shapes_of(jax.tree.map(jnp.asarray, problem)), walkers.configuration
    if problem.kinetic == "laplacian" and reaches_comparison(Problem.log_density, arguments, jax.tree.leaves(is_moved)):
        return "everything"
    return "hamiltonian" if any(jax.tree.leaves((is_moved.potential, is_moved.mass))) else "nothing"
