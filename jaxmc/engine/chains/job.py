"""What a chain job tells the driver."""

from typing import Any, NamedTuple

import jax

from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree
from jaxmc.rng.stream import Stream

_USUAL_LAUNCHES = 10


class Move(NamedTuple):
    """What one step reports for each chain. A job leaves out what it does not know.

    Attributes:
        accepted: Whether the proposal was taken, or the fraction that were.
        invalid: Whether the target was NaN, or the chain is outside its support.
    """

    accepted: jax.Array | None = None
    invalid: jax.Array | None = None


def position_of(state: Any) -> PyTree:
    return getattr(state, "position", state)


class Job:
    """One kind of chain, written for a block of *units* at one parameter *point*.

    A subclass is a `struct`, with users' functions staged, so that new numbers never recompile. A unit is one
    chain, or `lanes` of them packed into words. `units` holds their global numbers as uint32: a random word must
    depend on that number and never on the block. Results per chain have the chain axis last, where it vectorises.
    """

    @property
    def label(self) -> str:
        """The name on progress bars and in checkpoints."""
        raise NotImplementedError

    @property
    def lanes(self) -> int:
        """Chains in a unit. Chain ``unit * lanes + lane`` is in that unit and lane."""
        return 1

    @property
    def unit_axis(self) -> int:
        """Where each leaf of the state has its unit axis: -1 or 0."""
        return -1

    @property
    def block_units(self) -> int | None:
        """The best number of units in a block on a CPU, if it is not simply what fits in the cache."""
        return None

    @property
    def scratch_bytes(self) -> int:
        """The rough size of the intermediate arrays of one unit's step, which must fit in the cache too."""
        return 0

    @property
    def step_nanoseconds(self) -> float | None:
        """The rough cost of one step of one unit, if its size and its staged functions do not tell."""
        return None

    @property
    def step_launches(self) -> float:
        """The rough number of kernels that an accelerator starts in one step, one after another."""
        return _USUAL_LAUNCHES + sum(function.launches for function in staged_in(self))

    @property
    def may_be_unrolled(self) -> bool:
        """Whether a GPU's compiler can fuse successive steps. Not if each number reads its neighbours' last values."""
        return True

    @property
    def observes_cheaply(self) -> bool:
        """Whether a measurement costs so little beside a step that warm-up may as well make one."""
        return False

    @property
    def spans_devices(self) -> bool:
        """Whether the job splits each unit over the devices itself."""
        return False

    @property
    def observables_show_motion(self) -> bool:
        """Whether an observable that varies proves that the chains are not stuck."""
        return True

    @property
    def estimated_fields(self) -> tuple[str, ...]:
        """Those of a point that come from the start, and not from the user. A checkpoint compares them loosely."""
        return ()

    @property
    def density(self) -> Any:
        """For a job whose steps shift its positions, a pytree whose ``density(point, position)`` is their log-density.

        The driver then fits a step to each coordinate of the `step_position`, and checks that the floats resolve it.
        If the density has a ``shuffle(point, positions)`` that applies its symmetries, the fit uses what that returns.
        """
        return None

    @property
    def witness(self) -> Any:
        """Like `density`, the `log_size` of what is observed. Where the density is flat, only it can tell a period."""
        return None

    def step_position(self, state: PyTree) -> PyTree:
        """Each chain's argument of `density`, with the chain axis last."""
        return position_of(state)

    def kinds(self) -> PyTree:
        """What it means if an observable never varies: a `Kind` for each leaf or subtree of `observe`'s result."""
        return "analytic"

    def settings(self) -> dict[str, Any]:
        """As JSON, what a checkpoint must share with this job, apart from its arrays."""
        return {}

    def init(self, point: PyTree, stream: Stream, units: jax.Array, start: PyTree) -> PyTree:
        """The first state. `start` has its unit axis where the state does."""
        raise NotImplementedError

    def at_work(self, point: PyTree, state: PyTree) -> tuple["Job", PyTree]:
        """The job and the state that `step`, `observe` and `sample` use: any form that is quicker for a whole round."""
        return self, state

    def at_rest(self, state: PyTree) -> PyTree:
        """On the job that `at_work` returned, its state in the form that is kept between rounds."""
        return state

    def noise(self, point: PyTree, stream: Stream, units: jax.Array) -> PyTree:
        """The randomness of one step, from that step's stream.

        On a CPU the driver computes it a step ahead, or XLA would repeat the hash in every fusion that uses it.
        """
        return stream

    def step(
        self, point: PyTree, noise: PyTree, units: jax.Array, state: PyTree, step_size: PyTree
    ) -> tuple[PyTree, Move]:
        """`step_size` is one number or, if the run has scales, a pytree shaped like one position."""
        raise NotImplementedError

    def observe(self, point: PyTree, state: PyTree) -> PyTree:
        """The real quantities to average."""
        raise NotImplementedError

    def sample(self, point: PyTree, state: PyTree) -> PyTree:
        """What to keep when samples are asked for."""
        return self.observe(point, state)

    def must_settle(self, estimates: PyTree) -> PyTree:
        """The estimates that an automatic warm-up waits for."""
        return estimates

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        """The estimates that `rtol` and `atol` apply to."""
        return estimates
