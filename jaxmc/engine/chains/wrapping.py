"""A job that is built around another."""

from typing import Any

from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.job import Job


class Wrapper(Job):
    """A subclass is a `struct` with a field `job`, which answers for whatever the subclass leaves alone."""

    job: Any

    @property
    def label(self) -> str:
        return self.job.label

    @property
    def lanes(self) -> int:
        return self.job.lanes

    @property
    def unit_axis(self) -> int:
        return self.job.unit_axis

    @property
    def block_units(self) -> int | None:
        return self.job.block_units

    @property
    def step_nanoseconds(self) -> float | None:
        return self.job.step_nanoseconds

    @property
    def step_launches(self) -> float:
        return self.job.step_launches

    @property
    def may_be_unrolled(self) -> bool:
        return False

    @property
    def spans_devices(self) -> bool:
        return self.job.spans_devices

    def settings(self) -> dict[str, Any]:
        return self.job.settings()

    def must_settle(self, estimates: PyTree) -> PyTree:
        return self.job.must_settle(estimates)

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return self.job.must_be_precise(estimates)
