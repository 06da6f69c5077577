"""What the compilers found for a job, and the budgets that it breaks."""

from collections.abc import Iterator
from typing import NamedTuple

from case import Case
from costs import Cost
from targets import TARGETS


class Found(NamedTuple):
    """The costs are None on a TPU, which runs a whole program without its host.

    `in_piece` is that of a measured step in a short round, with its share of the launch, if that was compiled.
    """

    n_bytes: float
    n_at_once: int
    steps_in_round: int
    unmeasured: Cost | None
    measured: Cost | None
    in_piece: Cost | None = None

    @property
    def waits(self) -> float:
        """In the longest round. The host waits for its end, and before that for the end of its loop over chunks."""
        costs = [cost for cost in (self.unmeasured, self.measured, self.in_piece) if cost]
        if not costs:
            return 0
        in_loops = max(cost.waits for cost in costs)
        return in_loops + (2 if in_loops else 1) / self.steps_in_round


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
