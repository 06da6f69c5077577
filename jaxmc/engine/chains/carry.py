"""All that passes from one round of a chain run to the next."""

from typing import Any, NamedTuple

from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.record import Record
from jaxmc.engine.chains.tuning import Steps


class Cursor(NamedTuple):
    """Where a run is.

    Attributes:
        step: The steps taken.
        start: The step at which measuring began, or will.
        goal: The measurements to take before the next decision.
        bin_width: The measurements in a time bin.
        on_trial: Whether these measurements only serve to see if the chains have settled.
        unsettled: Whether the trials ended without that.
    """

    step: Any
    start: Any
    goal: Any
    bin_width: Any
    on_trial: Any
    unsettled: Any


class Carry(NamedTuple):
    """`queue` has the sums, time bin and length of each round that has been launched but is not yet in the record."""

    cursor: Cursor
    parts: list[PyTree]
    steps: Steps
    record: Record
    queue: tuple[Any, ...] = ()
