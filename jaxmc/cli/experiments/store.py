"""The finished points of an experiment, kept in a folder beside its table. See docs/formats.md.

Each worker appends to a journal of its own, and none is ever rewritten. So workers cannot harm each other's rows, on
any file system, and keeping a point costs the same however many there are.
"""

import contextlib
import json
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxmc._core.text import warn
from jaxmc.cli import files
from jaxmc.cli.experiments.points import DIGEST, Point, Row, identify

_FORMAT = "jaxmc-experiment"
_VERSION = 2
_SECONDS_BETWEEN_SYNCS = 1.0


class Store:
    """Rows by the name of their point. One that leaves the experiment stays here, in case it comes back.

    Attributes:
        rows: Those of each finished point.
        failures: Why a point failed when it was last tried.
    """

    def __init__(self, out: Path) -> None:
        self.folder = out.absolute().with_name(f"{out.name}.state")
        if out.exists() and not self.folder.is_dir():
            raise ValueError(
                f"out is {str(out)!r}, a file with no {self.folder.name} beside it to say what it holds; "
                "move it or name another"
            )
        self.rows: dict[str, list[Row]] = {}
        self.failures: dict[str, str] = {}
        self._bytes_read: dict[Path, int] = {}
        self._path = self.folder / f"points-{time.time_ns()}-{secrets.token_hex(4)}.jsonl"
        self._journal: BinaryIO | None = None
        self._last_sync = time.monotonic()

    def refresh(self) -> None:
        """Read what has been written since the last call, by any worker."""
        if (single := self.folder / "points.json") not in self._bytes_read and single.exists():
            self._read_version_1(single)
        for path in sorted(set(self.folder.glob("points-*.jsonl")) - {self._path}):
            self._read_journal(path)

    def count_outdated(self, missing: list[Point]) -> int:
        """How many of these have rows that another version of their files made."""
        wanted = [point for point in missing if point.get(DIGEST)]
        stored = {identify(json.loads(name) | {DIGEST: ""}) for name in self.rows} if wanted else set()
        return sum(identify(point | {DIGEST: ""}) in stored for point in wanted) if stored else 0

    def add(self, entries: list[dict[str, Any]], *, write: bool, sync: bool = False) -> None:
        """Keep those of one batch, all or none. Each has a "point", and its "rows" or its "failure".

        They outlive this process at once, and its machine when they are synced.
        """
        self._take(entries)
        if not write:
            return
        line = json.dumps({"points": [entry | {"point": json.loads(identify(entry["point"]))} for entry in entries]})
        with self._writing():
            if self._journal is None:
                self._journal = self._path.open("xb")
                line = f"{json.dumps({'format': _FORMAT, 'version': _VERSION})}\n{line}"
            self._journal.write(f"{line}\n".encode())
            self._journal.flush()
            if sync or time.monotonic() - self._last_sync >= _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._journal.fileno())
                self._last_sync = time.monotonic()

    def close(self) -> None:
        if self._journal is not None:
            with self._writing(), self._journal as journal:
                os.fsync(journal.fileno())

    def keep_sources(self, sources: dict[str, bytes]) -> None:
        """A copy of the code behind the rows, from which an edit can be undone to the byte."""
        for name, content in sources.items():
            if not (path := self.folder / "sources" / name).exists():
                with self._writing():
                    path.parent.mkdir(parents=True, exist_ok=True)
                files.write_bytes(path, content)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ValueError(
                f"{self.folder} could not be written ({error.strerror}); earlier points are intact, "
                "so free some space and run the same command again"
            ) from error

    def _take(self, entries: list[dict[str, Any]]) -> None:
        for entry in entries:
            if "rows" in entry:
                self.rows.setdefault(identify(entry["point"]), entry["rows"])
            else:
                self.failures[identify(entry["point"])] = entry["failure"]

    def _read_version_1(self, path: Path) -> None:
        try:
            document = json.loads(path.read_bytes())
            version = document["version"]
            self._take(document["points"] if version <= _VERSION else [])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise _unreadable(path) from error
        _require_known(path, version)
        self._bytes_read[path] = 0

    def _read_journal(self, path: Path) -> None:
        start = self._bytes_read.get(path, 0)
        try:
            with path.open("rb") as file:
                file.seek(start)
                # What follows the last line end is still being written, or was cut short by a kill.
                *lines, _ = file.read().split(b"\n")
        except OSError as error:
            raise _unreadable(path) from error
        self._bytes_read[path] = start + sum(map(len, lines)) + len(lines)
        n_damaged = 0
        for line in lines:
            version = _VERSION
            try:
                record = json.loads(line)
                version = int(record.get("version", version))
                self._take([] if "version" in record else record["points"])
            except (ValueError, KeyError, TypeError, AttributeError):
                n_damaged += 1
            _require_known(path, version)
        if n_damaged:
            warn(f"{path} has damaged lines ({n_damaged}); any point that only they held will run again")


def _require_known(path: Path, version: int) -> None:
    if version > _VERSION:
        raise ValueError(f"{path} has format version {version}, newer than {_VERSION}; upgrade jaxmc")


def _unreadable(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged or unreadable; restore it, or name another out")
