"""The finished points of an experiment, kept in a folder beside its table. See docs/formats.md."""

import hashlib
import json
from pathlib import Path
from typing import Any

from jaxmc.cli import files
from jaxmc.cli.experiments.grid import Batch, Point, identify

_FORMAT = "jaxmc-experiment"
_VERSION = 1


class Store:
    """Rows by point. A point that leaves the experiment file stays here, in case it comes back."""

    def __init__(self, out: Path) -> None:
        self.folder = out.with_name(f"{out.name}.state")
        self.path = self.folder / "points.json"
        self._entries: dict[str, dict[str, Any]] = {}
        if self.path.exists():
            self._entries = {identify(entry["point"]): entry for entry in self._read()}
        elif out.exists():
            raise ValueError(
                f"out is {str(out)!r}, a file with no {self.path} to say what it holds; move it or name another"
            )

    def rows(self, point: Point) -> list[dict[str, Any]]:
        """The rows of a point; none if it is not done."""
        return self._entries.get(identify(point), {}).get("rows", [])

    def add(self, point: Point, rows: list[dict[str, Any]]) -> None:
        self._entries[identify(point)] = {"point": point, "rows": rows}

    def save(self) -> None:
        document = {"format": _FORMAT, "version": _VERSION, "points": list(self._entries.values())}
        files.write_bytes(self.path, json.dumps(document, allow_nan=False).encode())

    def checkpoint(self, batch: Batch) -> Path:
        return self.folder / f"{hashlib.sha256(identify(batch.options).encode()).hexdigest()[:16]}.ckpt"

    def _read(self) -> list[dict[str, Any]]:
        try:
            document = json.loads(self.path.read_bytes())
            newer = document["version"] > _VERSION
            entries = [] if newer else [{"point": each["point"], "rows": each["rows"]} for each in document["points"]]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{self.path} is damaged or unreadable; restore it, or name another out") from error
        if newer:
            raise ValueError(
                f"{self.path} has format version {document['version']}, newer than {_VERSION}; upgrade jaxmc"
            )
        return entries
