"""What an experiment is made of: points, the batches in which they run, and the models that run them."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, Protocol

# "model" and its settings, and `DIGEST` if it reads files.
Point = dict[str, Any]
Row = dict[str, Any]

DIGEST = "source_digest"
# TOML's dates and times are all that JSON lacks.
_ENCODER = json.JSONEncoder(sort_keys=True, default=lambda moment: {"date": moment.isoformat()})


@dataclasses.dataclass(frozen=True)
class Batch:
    """One call of a model. With several points, it returns one row for each, in order."""

    options: Point
    points: list[Point]


class Model(Protocol):
    """A command of jaxmc's, or a user's function.

    Attributes:
        keys: The settings that it names.
        takes_any_key: Whether it takes others too.
        sources: The code to keep a copy of beside its rows, by path.
    """

    keys: list[str]
    takes_any_key: bool
    sources: dict[str, bytes]

    def axes(self, job: dict[str, Any]) -> dict[str, list[Any]]:
        """The values of each of its settings in a job, outermost first."""

    def point(self, chosen: dict[str, Any]) -> Point:
        """That at one value of each axis."""

    def run(self, batch: Batch, checkpoint: Path, every: str) -> list[Row]:
        """Plain rows. Any files that it leaves have names that start with that of `checkpoint`."""

    def settings(self, point: Point) -> Row:
        """The start of a point's row, which is all that a failed one has."""

    def explain(self, error: BaseException) -> str:
        """Why a point failed. It raises the error again if that concerns every point."""


def identify(point: Point) -> str:
    return _ENCODER.encode(point)


def fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def describe(options: Point) -> str:
    def brief(value: Any) -> str:
        items = str(value).split(",")
        return str(value) if len(items) <= 3 else f"{items[0]},...,{items[-1]}"

    settings = (f"{key}={brief(value)}" for key, value in options.items() if key not in ("model", DIGEST))
    return " ".join([options["model"], *settings])
