"""The checkpoints of an experiment's unfinished batches, in the folder of its store."""

import contextlib
import json
import os
import shutil
from collections.abc import Collection
from pathlib import Path

from jaxmc.cli import files
from jaxmc.cli.experiments.builtin import COMMANDS
from jaxmc.cli.experiments.points import Batch, fingerprint, identify

_MEMBERS = ".batch"


class Checkpoints:
    """A checkpoint is named after its batch, and so after the files that the batch reads."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, batch: Batch) -> Path:
        return self._folder / f"{fingerprint(identify(batch.options).encode())}.ckpt"

    def begin(self, batch: Batch) -> None:
        """Note which points a scan holds: a later run, with other shards or more values, would group them otherwise."""
        command = COMMANDS.get(batch.options["model"])
        if command and command.scanned:
            members = {"options": batch.options, "points": batch.points}
            files.write_bytes(Path(f"{self.path(batch)}{_MEMBERS}"), json.dumps(members).encode())

    def begun(self, missing: Collection[str]) -> list[Batch]:
        """Scans that can resume, since all their points are still wanted. No two share a point."""
        names = sorted(os.listdir(self._folder)) if self._folder.is_dir() else []
        saved = {name.partition(".")[0] for name in names if _holds_work(name)}
        free = set(missing)
        batches = []
        for name in names:
            if name.endswith(_MEMBERS) and name.partition(".")[0] in saved:
                # Another worker may have just finished it.
                with contextlib.suppress(OSError, ValueError, TypeError):
                    batch = Batch(**json.loads((self._folder / name).read_bytes()))
                    if free.issuperset(members := set(map(identify, batch.points))):
                        free -= members
                        batches.append(batch)
        return batches

    def leftovers(self, batch: Batch) -> list[Path]:
        path = self.path(batch)
        if batch.options["model"] in COMMANDS:
            return list(self._folder.glob(f"{path.name}*"))
        with contextlib.suppress(OSError):
            path.rmdir()  # The function may have saved nothing.
        return [path] if path.exists() else []


def _holds_work(name: str) -> bool:
    return not name.endswith((_MEMBERS, ".lock", ".partial"))


def remove(paths: list[Path], *, keep_work: bool = False) -> None:
    if keep_work and any(_holds_work(path.name) for path in paths):
        return
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
