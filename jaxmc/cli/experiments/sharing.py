"""How several workers share one experiment: which points each takes, and the locks between them."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

_ALONE = "points.json.lock"  # As in release 1, whose jobs are thus kept out too.


@dataclasses.dataclass(frozen=True)
class Shard:
    """One of `count` parts of a grid. The default is all of it."""

    index: int = 0
    count: int = 1

    @staticmethod
    def parse(text: str) -> "Shard":
        """``I/N``. N/N is 0/N, so that workers may be numbered from 0 or from 1."""
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        index, count = map(int, match.groups()) if match else (0, 0)
        if count == 0 or index > count:
            raise ValueError(f"--shard is {text!r}; use I/N for worker I of N, such as 0/4 to 3/4, or 1/4 to 4/4")
        return Shard(index % count, count)

    def holds(self, place: int) -> bool:
        """Points are dealt like cards, each round from the next worker, lest one get all the largest of N sizes."""
        return sum(divmod(place, self.count)) % self.count == self.index

    @property
    def lock_name(self) -> str:
        return _ALONE if self.count == 1 else f"shard-{self.index}-of-{self.count}.lock"


@contextlib.contextmanager
def claim(folder: Path, shard: Shard) -> Iterator[None]:
    """Keep out any worker whose points might be this one's. A lock ends with its process, so it is never stale."""
    import filelock

    def take(name: str) -> contextlib.AbstractContextManager[object]:
        try:
            return filelock.FileLock(folder / name).acquire(timeout=0)
        except filelock.Timeout:
            other = re.fullmatch(r"shard-(\d+)-of-(\d+)\.lock", name)
            how = f"with --shard {other[1]}/{other[2]}" if other else "that runs all of it"
            raise ValueError(
                f"experiment {folder} is in use by another job, {how}; wait for it, or give another --out"
            ) from None

    with contextlib.ExitStack() as stack:
        with turn(folder, "start"):
            others = {_ALONE, *(path.name for path in folder.glob("shard-*.lock"))} - {shard.lock_name}
            for name in sorted(name for name in others if not name.endswith(f"-of-{shard.count}.lock")):
                with take(name):
                    pass
            stack.enter_context(take(shard.lock_name))
        yield


@contextlib.contextmanager
def turn(folder: Path, task: str, *, wait: bool = True) -> Iterator[bool]:
    """Workers do a task one at a time. Yields whether this one may, which it always may if it waits."""
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / f"{task}.lock").acquire(timeout=-1 if wait else 0))
            is_ours = True
        except filelock.Timeout:
            is_ours = False
        yield is_ours


def require_one_shard(shard: Shard) -> None:
    """The processes of a multi-host job work on the same points. This also holds each until all have come."""
    import numpy as np

    from jaxmc.engine.runtime.hosts import largest_on_any_host

    ours = np.array([shard.index, shard.count])
    largest, negated_least = largest_on_any_host(np.array([ours, -ours]))
    if (largest != -negated_least).any():
        raise ValueError(
            "--shard differs between the processes of one job, as the tasks of one srun are; "
            "start each shard as a task of an array, or with its own srun --ntasks=1"
        )
