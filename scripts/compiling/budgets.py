"""What the compilers found for a job, and the budgets that it breaks."""

from collections.abc import Iterator
from typing import NamedTuple

from case import Case
from costs import Cost
from targets import TARGETS

from jaxmc._core.loops import STEPS_IN_CHUNK


class Found(NamedTuple):
    """The costs are None on a TPU, which runs a whole program without its host."""

    n_bytes: float
    n_at_once: int
    steps_in_round: int
    unmeasured: Cost | None
    measured: Cost | None

    @property
    def waits(self) -> float:
        """In the longest round. One that is shorter than a chunk waits after every step."""
        costs = [cost for cost in (self.unmeasured, self.measured) if cost]
        is_chunked = self.steps_in_round >= STEPS_IN_CHUNK or not costs
        return max((cost.waits for cost in costs), default=0) + (not is_chunked)


def broken_budgets(case: Case, name: str, found: Found) -> Iterator[str]:
    if found.n_bytes > TARGETS[name].n_bytes:
        yield f"it needs {found.n_bytes / 1e9:.1f} GB"
    if found.n_at_once * TARGETS[name].n_devices < case.least_at_once:
        yield f"it runs {found.n_at_once:,} at once, not {case.least_at_once:,}"
    if found.waits > case.most_waits:
        yield f"the host waits {found.waits:.3g} times a step, not {case.most_waits:.3g}"
    if name == "a100" and found.unmeasured and found.measured:
        for cost, most in (found.unmeasured, case.most_kernels), (found.measured, case.most_measured_kernels):
            if cost.kernels > most:
                yield f"a step has {cost.kernels:.3g} kernels, not {most:g}"
