"""One iteration: the walkers move, and the optimiser takes a step from what they found.

With few parameters the walkers add up the gradient at every measurement. With more, a gradient for each walker would
be too large, and one from other samples than the metric's would be amplified where those see little. So the walkers
only keep some positions, and all comes from these.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmc._core.loops import tracing_for
from jaxmc._core.memory import require_memory
from jaxmc._core.once import call_once
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, count_bytes, count_elements, flatten, is_traced, static, struct
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.workers import Workers
from jaxmc.rng.stream import Stream
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.vmc.gradients import EnergyGradient, VarianceGradient, params_only
from jaxmc.vmc.optimize.batch import Batch, Values, make_batch, mean_over_walkers, read_values
from jaxmc.vmc.optimize.moving import keep_positions
from jaxmc.vmc.optimize.natural import MOST_HELD
from jaxmc.vmc.optimize.updating import N_JUDGED, apply_update, stage_update
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.start import quantile
from jaxmc.vmc.walk import walk
from jaxmc.vmc.walkers import one_ensemble

OBJECTIVES = {"energy": EnergyGradient, "variance": VarianceGradient}
FEW_PARAMETERS = 8
_METRIC_WALKERS = 4096
# Kept samples times parameters: about what an iteration may cost before it keeps only the fewest.
_USUAL_DERIVATIVES = 2**21
_FEWEST_KEPT = 1024
# What a network of one coordinate needs. Of more, it gets their square times as many, up to the usual number.
_KEPT_ON_A_LINE = 256
_CLIP = 10
# Local energies that vary by less than this part of the kinetic energy leave an error of about its square.
_NEARLY_EXACT = 0.003
# That error is also negligible below this part of an iteration's own error bar.
_PART_OF_ERROR = 0.5


@struct
class State:
    """What passes from one iteration to the next, beside the parameters."""

    positions: Any
    steps: Steps
    optimizer_state: PyTree


class Findings(NamedTuple):
    """What an iteration measured. The gradient is the objective's: a list of arrays, and in the end one vector."""

    energy: Estimate
    variance: jax.Array
    gradient: Any
    gradient_error: Any
    is_exact: jax.Array
    acceptance: jax.Array


@struct
class _Rules:
    update: Any
    target_acceptance: Any
    objective: str = static()
    placement: Placement = static()


@dataclasses.dataclass(frozen=True)
class Iteration:
    """
    Attributes:
        settings: Those of the walkers, with no bar, checkpoint or tolerance.
        n_kept: The positions that each walker keeps, or 0 if the walkers add up the gradient.
    """

    problem: Problem
    settings: Settings
    n_kept: int
    rules: _Rules

    @property
    def update(self) -> Staged:
        return self.rules.update

    def terms(self, n_walkers: int) -> EnergyGradient:
        # Clipping at the root of the sample count bounds any one sample's pull, with a bias far below the noise.
        n_samples = n_walkers * self.settings.n_steps / self.settings.measure_every
        return OBJECTIVES[self.rules.objective](math.sqrt(n_samples), params_only(self.problem))

    def __call__(self, stream: Stream, params: PyTree, state: State) -> tuple[PyTree, State, Findings]:
        problem = self.problem.at(params)
        settings = dataclasses.replace(self.settings, n_warmup=0, steps=state.steps)
        if self.n_kept:
            samples, positions, acceptance = keep_positions(stream, problem, state.positions, settings, self.n_kept)
            summed = None
        else:
            samples = None
            positions, acceptance, summed = self._add_up(stream, problem, state.positions, settings)
        n_samples = _count_samples(len(positions), self.n_kept)
        n_operations = (n_samples + N_JUDGED) * problem.count_operations(2) + self.update.operations
        small = dataclasses.replace(state, positions=None)
        arguments = self.rules, problem, small, positions if samples is None else samples, acceptance, summed
        with _tracing_on(self.settings):
            learnt = call_once(_learn, *arguments, n_operations=n_operations)
        placement = self.rules.placement if self.n_kept else Placement.of(positions)
        params, state, findings = learnt if is_traced(learnt) else placement.release(learnt)
        return params, dataclasses.replace(state, positions=positions), findings

    def _add_up(self, stream: Stream, problem: Problem, positions: jax.Array, settings: Settings) -> PyTree:
        # No iteration reports a drift, and the rounds that would show one cost more than its steps.
        terms = self.terms(len(positions))
        walked = walk(stream, problem, one_ensemble(positions), settings, terms, watches_drift=False)
        values, errors = ([getattr(each, name) for each in walked.derived] for name in ("value", "error"))
        found = Findings(walked.energy, walked.variance, values, errors, walked.is_exact, walked.acceptance)
        return walked.positions, walked.acceptance, found


def plan_iteration(
    problem: Problem, settings: Settings, state: State, optimizer: Any, objective: str, *, adds_up: bool
) -> Iteration:
    """`adds_up` has the walkers add up the gradient, however many parameters there are."""
    n_walkers = len(state.positions)
    n_params = count_elements(problem.params)
    n_wanted = _count_wanted(problem, math.prod(state.positions.shape[1:]))
    n_kept = min(-(-n_wanted // n_walkers), max(settings.n_steps // settings.measure_every, 1))
    n_kept = 0 if adds_up or n_params <= FEW_PARAMETERS else n_kept
    n_samples = _count_samples(n_walkers, n_kept)
    n_bytes = n_kept and n_samples * count_bytes(problem.params)
    placement = Placement.for_start(settings.driver.devices, n_bytes, 0, (problem, state))

    samples = jax.ShapeDtypeStruct((n_samples, *state.positions.shape[1:]), state.positions.dtype)
    with _tracing_on(settings):
        batch, _ = _read_batch.eval_shape(problem, samples, objective, placement)
        update = stage_update(optimizer, state.optimizer_state, batch)
    if n_kept:
        require_memory("n_chains", f"{n_walkers:,}", _count_working_bytes(batch), settings.driver.devices)
    return Iteration(
        problem, settings.quiet(), n_kept, _Rules(update, settings.target_acceptance, objective, placement)
    )


def _count_wanted(problem: Problem, n_coordinates: int) -> int:
    """The samples that an iteration should keep."""
    n_params = count_elements(problem.params)
    n_usual = max(_USUAL_DERIVATIVES // n_params, _FEWEST_KEPT)
    # A network's noise vanishes as it nears the ground state, so more iterations serve it better than more samples.
    gets_quiet = n_params > MOST_HELD and problem.kinetic == "laplacian"
    return min(n_usual, _KEPT_ON_A_LINE * n_coordinates**2) if gets_quiet else n_usual


def _tracing_on(settings: Settings) -> Any:
    workers = Workers.find(settings.driver.devices, traced=True)
    return tracing_for(accelerator=not workers.on_cpu, is_tpu=not workers.waits_in_loops and not workers.on_cpu)


def _count_working_bytes(batch: Batch) -> int:
    """Roughly: what a derivative keeps of log psi's work at every sample, and as much for the derivative itself."""
    return 2 * count_bytes(_kept_for_derivative.eval_shape(batch))


@jax.jit
def _kept_for_derivative(batch: Batch) -> PyTree:
    return jax.tree.leaves(jax.vjp(batch.log_psi, batch.problem.params)[1])


def _count_samples(n_walkers: int, n_kept: int) -> int:
    return n_walkers * n_kept or min(n_walkers, _METRIC_WALKERS)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _read_batch(problem: Problem, samples: jax.Array, objective: str, placement: Placement) -> tuple[Batch, Values]:
    """And the local energies as they were."""
    samples = placement.keep(samples)
    values = read_values(problem, samples, placement)
    return make_batch(problem, samples, values, objective, _CLIP), values


def _learn(
    rules: _Rules, problem: Problem, state: State, samples: jax.Array, acceptance: jax.Array, summed: Findings | None
) -> tuple[PyTree, State, Findings]:
    samples = samples if summed is None else samples[:_METRIC_WALKERS]
    batch, values = _read_batch(problem, samples, rules.objective, rules.placement)
    found = _find(batch, values, acceptance) if summed is None else summed
    gradient = flatten(problem.params)[1].unflatten(jax.tree.leaves(found.gradient))
    value = found.energy.value if rules.objective == "energy" else found.variance
    params, optimizer_state = apply_update(rules.update, gradient, state.optimizer_state, value, batch)

    size = state.steps.size
    if rules.target_acceptance is not None:
        size = size * jnp.exp(acceptance.astype(size.dtype) - rules.target_acceptance)
    steps = state.steps._replace(size=jnp.minimum(size, state.steps.largest))
    energy = dataclasses.replace(found.energy, flag_bits=found.energy.flag_bits & np.uint32(Flag.NON_FINITE))
    vectors = {name: ravel_pytree(getattr(found, name))[0] for name in ("gradient", "gradient_error")}
    found = found._replace(energy=energy, **vectors)
    return params, State(state.positions, steps, optimizer_state), found


def _find(batch: Batch, values: Values, acceptance: jax.Array) -> Findings:
    kinetic = quantile(values.kinetic, 0.5) / np.sqrt(batch.positions[..., 0].size)
    # The variance itself may be beyond the range of floats in the user's units.
    relative = _variance_of(jax.tree.map(lambda leaf: leaf / kinetic, values))
    negligible = max(_NEARLY_EXACT**2, _PART_OF_ERROR**2 / len(values.energy))
    is_exact = (relative < negligible) & (acceptance < 0.99)
    slopes = batch.estimate_gradient()
    gradient, error = ([getattr(each, name) for each in slopes] for name in ("value", "error"))
    return Findings(mean_over_walkers(values.energy), _variance_of(values), gradient, error, is_exact, acceptance)


def _variance_of(values: Values) -> jax.Array:
    return jnp.var(values.energy) + (0 if values.imaginary is None else jnp.mean(values.imaginary**2))
