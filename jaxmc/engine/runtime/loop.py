"""The one loop that runs a long job on the host: it resumes, shows progress, saves, and stops on a signal."""

import time
from typing import Any, Protocol, TypeVar

import jax

from jaxmc.engine.runtime.checkpoint import Saved, Snapshot
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.options import Options
from jaxmc.engine.runtime.stages import AsStage
from jaxmc.engine.runtime.watch import Watch

Carry = TypeVar("Carry")
ROUND_EVENT = "/jaxmc/round"


class Resumable(Protocol[Carry]):
    """Work that goes in rounds. A carry holds all that passes from one round to the next.

    Attributes:
        label: The name on progress bars and in checkpoints.
        unit: What `progress` counts.
        identity: That of the user's functions.
    """

    label: str
    unit: str
    identity: Identity

    def settings(self) -> dict[str, Any]:
        """As JSON, all that a checkpoint must share with this work. Called only if there is one."""

    def begin(self) -> Carry: ...

    def is_finished(self, carry: Carry) -> Any: ...

    def advance(self, carry: Carry) -> Carry:
        """One round."""

    def progress(self, carry: Carry) -> tuple[int, int]:
        """How much is done, and how much there is in all."""

    def snapshot(self, carry: Carry) -> Snapshot: ...

    def restore(self, saved: Saved) -> Carry:
        """The inverse of `snapshot`."""


def run_resumably(work: Resumable[Carry], options: Options) -> Carry:
    """The last carry, from the start or from the checkpoint that `options` names."""
    if options.stage is not None:
        work = AsStage(work, options.stage)  # type: ignore[assignment]

    def snapshot() -> Snapshot:
        taken = work.snapshot(carry)
        return Snapshot(taken.position | work.identity.fields(), taken.arrays)

    with Watch(options, work.label, work.unit, work.settings) as watch:
        if watch.saved is None:
            carry = work.begin()
        else:
            work.identity.require_same(watch.saved)
            carry = work.restore(watch.saved)
            watch.saved = None  # It keeps the file mapped, and some systems cannot replace such a file.
        while not work.is_finished(carry):
            began = time.time()
            carry = work.advance(carry)
            jax.monitoring.record_event_time_span(ROUND_EVENT, began, time.time())
            done, total = work.progress(carry)
            watch.tick(done, total, snapshot)
        watch.save(snapshot)
    return carry
