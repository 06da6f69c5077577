"""Puts walkers that sample |psi|^2 on the driver."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.jaxprs.kinds import kinds_like_output
from jaxmc._core.periodic import wrap
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.engine.chains.job import Job, Move
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.widths import log_size
from jaxmc.mcmc import mala, random_walk
from jaxmc.mcmc.kernel import NoiseKernel
from jaxmc.rng.stream import Stream, word_shape
from jaxmc.rng.words import draw_words, read_words
from jaxmc.vmc.exchange import shuffle_alike
from jaxmc.vmc.problem import Local, Problem

PROPOSALS = ("uniform", "normal", "langevin")
# With more, blocks would be too small for the matrix products of a network.
_MOST_SCRATCH_BYTES = 3 * 2**10


class Terms:
    """Observables beside the energy, from whose means something is derived. A subclass is a `struct`."""

    @property
    def is_gradient(self) -> bool:
        """Whether what is derived is a list of slopes, which share the doubts about the energy."""
        return False

    @property
    def vanishes_if_exact(self) -> bool:
        """Whether what is derived is mere rounding when the local energy is constant."""
        return False

    def centre(self, problem: Problem, walkers: jax.Array, energies: jax.Array) -> PyTree:
        """Typical values at a few walkers. Products of deviations from them lose no digits under an offset."""
        raise NotImplementedError

    def observe(self, problem: Problem, centre: PyTree, x: jax.Array, local: Local) -> PyTree:
        raise NotImplementedError

    def derive(self, summary: Summary, centres: PyTree) -> PyTree:
        """Estimates from the observables under the name "terms", with a leading axis of points."""
        raise NotImplementedError

    def is_off_centre(self, summary: Summary, centres: PyTree) -> jax.Array:
        """For each point, whether the walkers went so far from the centre that what is derived lost its digits."""
        raise NotImplementedError


class Point(NamedTuple):
    params: PyTree
    typical: PyTree


@struct
class _Density:
    problem: Problem

    def __call__(self, point: Point, x: jax.Array) -> jax.Array:
        return self.problem.at(point.params).log_density(x)

    def shuffle(self, point: Point, walkers: jax.Array) -> jax.Array:
        """An electron that starts in a core must not keep a core's short steps once it has traded places."""
        return shuffle_alike(self.problem.at(point.params).log_density, walkers)


@struct
class _Witness:
    problem: Problem
    observables: Staged | None

    def __call__(self, point: Point, x: jax.Array) -> jax.Array:
        observed = None if self.observables is None else self.observables(x)
        return log_size((self.problem.potential(x), observed))


@struct
class WalkJob(Job):
    """Metropolis walkers and their local energy. The parameters of `problem` come from the point."""

    problem: Problem
    terms: Terms | None
    observables: Staged | None
    shape: tuple[int, ...] = static()
    proposal: str = static()
    nanoseconds: float = static()

    @property
    def label(self) -> str:
        return "vmc"

    @property
    def scratch_bytes(self) -> int:
        return min(2 * int(self.problem.count_operations(1)), _MOST_SCRATCH_BYTES)

    @property
    def step_nanoseconds(self) -> float:
        return self.nanoseconds

    @property
    def observables_show_motion(self) -> bool:
        return False  # They also vary by rounding.

    @property
    def estimated_fields(self) -> tuple[str, ...]:
        return ("typical",)

    @property
    def density(self) -> _Density:
        return _Density(self.problem)

    @property
    def witness(self) -> _Witness:
        return _Witness(self.problem, self.observables)

    def kinds(self) -> PyTree:
        user = "analytic" if self.observables is None else kinds_like_output(self.observables)
        return {"energy": "analytic", "imaginary": "analytic", "terms": "analytic", "user": user}

    def settings(self) -> dict[str, Any]:
        kinetic = None if self.problem.kinetic == "laplacian" else self.problem.kinetic
        return {"proposal": self.proposal, "terms": type(self.terms).__name__, "kinetic": kinetic}

    def init(self, point: Point, stream: Stream, units: jax.Array, start: jax.Array) -> PyTree:
        return each_walker(lambda x: self._kernel(point).init(wrap(x, self.problem.box))._replace(step_size=None))(
            start
        )

    def noise(self, point: Point, stream: Stream, units: jax.Array) -> PyTree:
        return draw_words(stream, units, self._words)

    def step(
        self, point: Point, noise: PyTree, units: jax.Array, state: PyTree, step_size: jax.Array
    ) -> tuple[PyTree, Move]:
        def move(words: PyTree, state: Any) -> tuple[Any, Move]:
            state, info = self._kernel(point).transition(words, state._replace(step_size=step_size))
            state = state._replace(position=wrap(state.position, self.problem.box), step_size=None)
            return state, Move(info.accepted.astype(np.float32), info.invalid)

        return each_walker(move)(read_words(noise, self._words), state)

    def observe(self, point: Point, state: PyTree) -> PyTree:
        problem = self.problem.at(point.params)

        def observe_one(x: jax.Array) -> PyTree:
            local = problem.local(x)
            return {
                "energy": local.energy,
                "imaginary": local.imaginary,
                "terms": None if self.terms is None else self.terms.observe(problem, point.typical, x, local),
                "user": None if self.observables is None else self.observables(x),
            }

        return each_walker(observe_one)(state.position)

    def sample(self, point: Point, state: PyTree) -> PyTree:
        return state.position

    def must_settle(self, estimates: PyTree) -> PyTree:
        return estimates["energy"], estimates["user"]

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return estimates["energy"]

    @property
    def _words(self) -> PyTree:
        """Those of one step: one for each coordinate, and one for the test."""
        return word_shape(*self.shape), word_shape()

    def _kernel(self, point: Point) -> NoiseKernel:
        log_density = self.problem.at(point.params).log_density
        proposal: Any = self.proposal
        kernel = mala(log_density) if proposal == "langevin" else random_walk(log_density, proposal=proposal)
        assert isinstance(kernel, NoiseKernel)
        return kernel


@struct
class MovingJob(WalkJob):
    """The same walkers, for a caller that wants only their positions. It finds no local energy, and tunes nothing."""

    @property
    def density(self) -> Any:
        return None

    def kinds(self) -> PyTree:
        return "analytic"

    def observe(self, point: Point, state: PyTree) -> PyTree:
        return state.log_density
