"""Minimises the energy, or its variance, over the parameters of a trial function."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, is_traced, shapes_of, struct, take, under_jit
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.runtime.checkpoint import Saved, Snapshot, digest
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.engine.runtime.options import refuse_host_options
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.vmc.gradients import EnergyGradient, VarianceGradient, params_only
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.model import LogPsi, Model, read_model, read_walkers
from jaxmc.vmc.optimize import descent as descents
from jaxmc.vmc.optimize.descent import Descent, Trace
from jaxmc.vmc.optimize.reconfiguration import stochastic_reconfiguration
from jaxmc.vmc.running import measure
from jaxmc.vmc.start import survey
from jaxmc.vmc.walk import Run, Settings, WalkOptions, read_settings, walk

# Each objective's terms, and the default learning rate. The variance curves far more steeply than the energy.
_OBJECTIVES = {"energy": (EnergyGradient, 0.1), "variance": (VarianceGradient, 0.02)}
_WARMUP, _ITERATION, _FINAL = range(3)
_UNCONVERGED = "the iterations ran out before it was within its noise; allow more, or change the learning rate"


@struct
class Optimum(Run):
    """The result of `optimize`: a fresh, unclipped `Run` at the parameters it found.

    Attributes:
        params: The parameters.
        converged: Whether the gradient came within its noise. If not, `gradient` carries a flag.
        n_iterations: The iterations taken.
        trace: Their history.

    >>> well = mc.vmc.system("linear-well")
    >>> best = mc.vmc.optimize(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> bool(best.converged), len(best.trace.variance) == best.n_iterations
    (True, True)
    """

    params: PyTree
    converged: jax.Array
    n_iterations: Any
    trace: Trace = dataclasses.field(repr=False)


def optimize(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    optimizer: Any = None,
    objective: Literal["energy", "variance"] = "energy",
    n_iterations: int = 500,
    n_average: int = 20,
    n_steps: int = 32,
    n_warmup: Warmup = 200,
    n_final_steps: int = 200,
    **options: Unpack[WalkOptions],
) -> Optimum:
    """Improve `params` until the gradient is within its noise, then measure the energy afresh.

    The walkers carry over from one iteration to the next. The steps ignore local energies that are not finite, and
    clip those so large that one alone would move the gradient by more than its error.

    Args:
        optimizer: Any optax optimiser; by default `stochastic_reconfiguration`.
        objective: What to minimise: the energy, or the variance of the local energy.
        n_iterations: The most iterations to take. Raise it to extend a run from its checkpoint.
        n_average: The gradient is judged, and the parameters are averaged, over this many last iterations.
        n_steps: Steps of each chain in one iteration.
        n_warmup: Unmeasured steps before the first iteration, and again before the final measurement.
        n_final_steps: Steps of the final measurement, to which `rtol` and `atol` apply.

    The other arguments are those of `energy`.

    >>> well = mc.vmc.system("linear-well")
    >>> best = mc.vmc.optimize(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> round(float(best.params["k"]), 2)
    0.91
    """
    walkers = read_walkers(positions)
    model = read_model(hamiltonian, log_psi, params, shapes_of(walkers, skip_axes=1))
    settings = read_settings(options, walkers, n_steps, n_warmup)
    n_final_steps = checks.count("n_final_steps", n_final_steps, minimum=settings.measure_every)
    kind, learning_rate = _OBJECTIVES[checks.choice("objective", objective, _OBJECTIVES)]
    optimizer = stochastic_reconfiguration(learning_rate) if optimizer is None else optimizer
    _check_problem(optimizer, model, walkers)
    lengths = checks.count("n_iterations", n_iterations), checks.count("n_average", n_average, minimum=2)
    descent = descents.begin(model.params, optimizer.init(model.params), walkers, settings.step_size, *lengths)
    # Clipping at the square root of the sample count bounds any one sample's pull, with a bias far below the noise.
    terms = kind(math.sqrt(len(walkers) * settings.n_steps / settings.measure_every), params_only(model))
    search = _Search(open_stream(key), model, descents.stage_update(optimizer, model, descent), terms, settings)
    traced = under_jit() or is_traced(search.stream, model, search.update, descent, settings.target_acceptance)
    descent = (
        search.run_traced(descent) if traced else run_resumably(_ResumableSearch(search, descent), settings.driver)
    )
    return search.conclude(descent, n_final_steps)


def _check_problem(optimizer: Any, model: Model, walkers: jax.Array) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}; pass an optax optimiser, such as optax.adam(0.01)")
    if not sum(leaf.size for leaf in jax.tree.leaves(model.params)):
        raise ValueError(f"params is {model.params!r}; give at least one number to optimise")
    checks.count("n_chains", len(walkers), minimum=ENOUGH_CHAINS)


@dataclasses.dataclass(frozen=True)
class _Search:
    stream: Stream
    model: Model
    update: Staged
    terms: EnergyGradient
    settings: Settings

    def run_traced(self, descent: Descent) -> Descent:
        refuse_host_options(self.settings.driver)
        return jax.lax.while_loop(_goes_on, self.iterate, self.warm_up(descent))

    def conclude(self, descent: Descent, n_steps: int) -> Optimum:
        params, trace = descents.best_params(descent), descent.trace
        n_done: Any = descent.n_done
        driver = dataclasses.replace(self.settings.driver, checkpoint=None)
        settings = dataclasses.replace(self.settings, n_steps=n_steps, step_size=descent.step_size, driver=driver)
        final = measure(_branch(self.stream, 0, _FINAL), self.model.at(params), descent.positions, settings)
        unconverged = flag_if(~descent.converged, Flag.TOLERANCE_NOT_REACHED)
        only_that = dataclasses.replace(final.energy, flag_bits=unconverged)
        warn_if_flagged(only_that, "gradient", {Flag.TOLERANCE_NOT_REACHED: _UNCONVERGED})
        if not is_traced(n_done):
            trace, n_done = jax.device_put(_used_trace(descent)), int(n_done)
        fields = {**vars(final), "gradient": with_flags(final.gradient, unconverged)}
        return Optimum(**fields, params=params, converged=descent.converged, n_iterations=n_done, trace=trace)

    def warm_up(self, descent: Descent) -> Descent:
        settings = self._quiet(n_steps=self.settings.measure_every)
        run = walk(_branch(self.stream, 0, _WARMUP), self.model, descent.positions, settings, self.terms).run
        return descent._replace(positions=run.positions, step_size=run.step_size)

    def iterate(self, descent: Descent) -> Descent:
        stream, model = _branch(self.stream, descent.n_done, _ITERATION), self.model.at(descent.params)
        settings = self._quiet(n_warmup=0, step_size=descent.step_size)
        walked = walk(stream, model, descent.positions, settings, self.terms)
        return descents.advance(descent, walked, self.model, self.update, self.settings.target_acceptance)

    def _quiet(self, **changes: Any) -> Settings:
        """Settings for a run inside the search, which has its own bar and checkpoint."""
        driver = dataclasses.replace(self.settings.driver, progress=False, checkpoint=None, rtol=None, atol=None)
        return dataclasses.replace(self.settings, driver=driver, **changes)

    def describe(self, first: Descent) -> dict[str, Any]:
        """All that a checkpoint must share with this search. The iterations and the final steps may change."""
        shared = {name: getattr(self.settings, name) for name in ("n_steps", "n_warmup", "proposal", "measure_every")}
        return {
            **{name: str(value) for name, value in shared.items()},
            "objective": next(name for name, (kind, _) in _OBJECTIVES.items() if type(self.terms) is kind),
            "n_chains": len(first.positions),
            "n_average": len(first.recent),
            "step_size": float(first.step_size),
            "target_acceptance": str(self.settings.target_acceptance),
            "key": digest(self.stream),
            "params": digest(first.params),
            "start": digest(first.positions),
        }


class _ResumableSearch:
    """A `Resumable` whose rounds are iterations."""

    label = "vmc.optimize"
    unit = "iterations"

    def __init__(self, search: _Search, first: Descent) -> None:
        self._search = search
        self._first = first
        self.identity = Identity((search.model, search.update), lambda: _probe(search.model, first))

    def settings(self) -> dict[str, Any]:
        return self._search.describe(self._first)

    def begin(self) -> Descent:
        return self._search.warm_up(self._first)

    def is_finished(self, carry: Descent) -> Any:
        return not _goes_on(carry)

    def advance(self, carry: Descent) -> Descent:
        return self._search.iterate(carry)

    def progress(self, carry: Descent) -> tuple[int, int]:
        return int(carry.n_done), len(carry.trace.variance)

    def snapshot(self, carry: Descent) -> Snapshot:
        return Snapshot({"iteration": int(carry.n_done)}, carry._replace(trace=_used_trace(carry)))

    def restore(self, saved: Saved) -> Descent:
        return _restore(saved, self._first)


_branch: Callable[..., Stream] = jax.jit(Stream.branch)


def _goes_on(descent: Descent) -> jax.Array:
    return ~descent.converged & (descent.n_done < len(descent.trace.variance))


def _used_trace(descent: Descent) -> Trace:
    return take(jax.device_get(descent.trace), slice(int(descent.n_done)))


@jax.jit
def _probe(model: Model, first: Descent) -> PyTree:
    """Results that change when the user's functions do."""
    return each_walker(lambda x: (model.log_density(x), model.local(x).energy))(survey(first.positions))


def _restore(saved: Saved, fresh: Descent) -> Descent:
    n_done, n_iterations = saved.position["iteration"], len(fresh.trace.variance)
    if n_done > n_iterations:
        raise saved.mismatch(f"it has taken {n_done} iterations, more than the {n_iterations} asked for")
    descent = saved.arrays(fresh)
    trace = jax.tree.map(lambda done, unused: np.concatenate([done, unused[n_done:]]), descent.trace, fresh.trace)
    return descent._replace(trace=trace)
