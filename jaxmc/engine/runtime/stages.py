"""Lets a job that is one stage of a longer one, such as its last measurement, share that one's checkpoint."""

import dataclasses
from typing import Any

from jaxmc.engine.runtime.checkpoint import Saved, Snapshot

_STAGE = "stage"


@dataclasses.dataclass(frozen=True)
class Stage:
    """A place in the longer job.

    Attributes:
        name: Says all that the stage depends on, beside the longer job's settings. One of another name is not resumed.
        whole: The longer job, a `Resumable`.
        carry: Its carry as the stage begins.
    """

    name: str
    whole: Any
    carry: Any


class AsStage:
    """A `Resumable` whose checkpoint is that of the longer job, with its own state under ``stage``."""

    def __init__(self, work: Any, stage: Stage) -> None:
        self._work = work
        self._stage = stage
        self.label = work.label
        self.unit = work.unit
        self.identity = stage.whole.identity
        self.begin = work.begin
        self.is_finished = work.is_finished
        self.advance = work.advance
        self.progress = work.progress

    def settings(self) -> dict[str, Any]:
        return {"job": self._stage.whole.label, **self._stage.whole.settings()}

    def snapshot(self, carry: Any) -> Snapshot:
        whole = self._stage.whole.snapshot(self._stage.carry)
        own = self._work.snapshot(carry)
        position = whole.position | {_STAGE: own.position | {"name": self._stage.name}}
        return Snapshot(position, whole.arrays | {_STAGE: own.arrays})

    def restore(self, saved: Saved) -> Any:
        if stage_name(saved.header) != self._stage.name:
            return self.begin()
        prefix = f"{_STAGE}/"
        own = {name.removeprefix(prefix): array for name, array in saved.entries.items() if name.startswith(prefix)}
        header = saved.header | {"position": saved.position[_STAGE]}
        return self._work.restore(Saved(saved.path, header, own))


def stage_name(header: dict[str, Any]) -> str | None:
    """That of the stage in a checkpoint, if it has one."""
    return header["position"].get(_STAGE, {}).get("name")
