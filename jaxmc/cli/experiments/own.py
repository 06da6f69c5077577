"""A user's own function as the model of an experiment. A point holds its settings as TOML typed them."""

import contextlib
import copy
import datetime
import functools
import inspect
import math
import re
from pathlib import Path
from typing import Any

from jaxmc import rng
from jaxmc.cli import parsing
from jaxmc.cli.experiments.builtin import spell_values
from jaxmc.cli.experiments.points import DIGEST, Batch, Point, Row, fingerprint, identify
from jaxmc.cli.experiments.returned import to_rows
from jaxmc.cli.experiments.sources import Program
from jaxmc.cli.jobs import provenance

_NUMBER = r"\s*[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"
_RANGE = re.compile(f"{_NUMBER}:{_NUMBER}:{_NUMBER}")
# The fields of a row that are neither its settings nor its results.
RECORDS = ("model", "seed", "point_seed", DIGEST, "format_version", "versions", "devices", "failure")
_NOT_SETTINGS = {*RECORDS, "checkpoint", "out", "job"} - {"model", "seed"}
_SEED_BITS = 53  # All that a reader of JSON or CSV is sure to keep.


class OwnModel:
    """The `Model` that calls ``function(key, **settings)``."""

    def __init__(self, name: str, program: Program, function: str) -> None:
        self._name = name
        self._program = program
        self._function = _find_function(name, program, function)
        self._first, *parameters = _read_parameters(name, self._function)
        named = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        self._named = {each.name for each in named}
        self._required = [each.name for each in named if each.default is each.empty]
        self.keys = sorted((self._named | {"seed"}) - _NOT_SETTINGS)
        self.takes_any_key = any(each.kind is each.VAR_KEYWORD for each in parameters)
        self.sources = {f"{program.digest}/{path}": content for path, content in program.sources.items()}

    def require_key(self, job: dict[str, Any]) -> None:
        """A function whose first parameter is one of the settings has forgotten it."""
        first = self._first.name
        if first in job and first not in RECORDS and self._first.kind is self._first.POSITIONAL_OR_KEYWORD:
            raise ValueError(f"{self._name} would get the random key as {first}; give it the form (key, {first}, ...)")

    def axes(self, job: dict[str, Any]) -> dict[str, list[Any]]:
        taken = [key for key in job if key not in ("model", "seed") and (self.takes_any_key or key in self.keys)]
        for key in _NOT_SETTINGS.intersection(taken):
            raise ValueError(f"key {key!r} has a meaning of its own in experiments; give the setting another name")
        for key in self._required:
            if key in _NOT_SETTINGS - {"checkpoint"} or key == "model":
                raise ValueError(f"{self._name} needs {key}, a name that experiments keep for themselves; rename it")
            if key not in (*taken, "seed", "checkpoint", "checkpoint_every"):
                raise ValueError(f"{key} is missing, and {self._name} has no default for it; add a line {key} = ...")
        seeds = [parsing.integer("seed", str(text)) for text in spell_values("seed", job.get("seed", 0))]
        return {key: _values(key, job[key]) for key in taken} | {"seed": seeds}

    def point(self, chosen: dict[str, Any]) -> Point:
        return {"model": self._name, **chosen, DIGEST: self._program.digest}

    def run(self, batch: Batch, checkpoint: Path, every: str) -> list[Row]:
        point = batch.options
        row = self.settings(point)
        offered = {"seed": point["seed"], "checkpoint_every": float(every)}
        arguments = {name: value for name, value in offered.items() if name in self._named}
        arguments |= copy.deepcopy({key: value for key, value in point.items() if key not in RECORDS})
        if "checkpoint" in self._named:
            # A folder, so that the function may keep further files beside the one that it is given.
            checkpoint.mkdir(exist_ok=True)
            arguments["checkpoint"] = checkpoint / "run.ckpt"
        with self._program.importable():
            returned = self._function(rng.key(row["point_seed"]), **arguments)
            return to_rows(returned, row, {**self._provenance, "failure": None})

    def settings(self, point: Point) -> Row:
        plain = {key: _plain_setting(value) for key, value in point.items()}
        return plain | {"point_seed": point_seed(point)}

    def explain(self, error: BaseException) -> str:
        return self._program.explain(error)

    @functools.cached_property
    def _provenance(self) -> dict[str, Any]:
        return provenance()


def point_seed(point: Point) -> int:
    """It follows from the seed and the settings alone, so points are independent and no grid or edit moves it."""
    settings = {key: _whole(value) for key, value in point.items() if key not in ("model", DIGEST)}
    return int(fingerprint(identify(settings).encode()), 16) % 2**_SEED_BITS


def _whole(value: Any) -> Any:
    """2 and 2.0 draw the same numbers."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _find_function(name: str, program: Program, function: str) -> Any:
    found = getattr(program.module, function, None)
    if not callable(found):
        own = vars(program.module).items()
        names = [key for key, each in own if inspect.isfunction(each) and each.__module__ == program.module.__name__]
        raise ValueError(
            f"model is {name!r}, but that file has no function {function!r}; it defines {', '.join(names) or 'none'}"
        )
    return found


def _read_parameters(name: str, function: Any) -> list[inspect.Parameter]:
    """The first takes the key."""
    with contextlib.suppress(TypeError, ValueError):
        signature = inspect.signature(function)
        signature.bind_partial(None)
        return list(signature.parameters.values())
    raise ValueError(f"{name} takes no key; give it the form def simulate(key, **settings)")


def _values(key: str, value: Any) -> list[Any]:
    """A list or a range is an axis. All else, such as a list within the list, is one value."""
    items = value if isinstance(value, list) else [value]
    if not items:
        raise ValueError(f"{key} is an empty list; give at least one value, or [[]] to pass an empty list")
    values: list[Any] = []
    for item in items:
        values += parsing.numbers(key, item) if isinstance(item, str) and _RANGE.fullmatch(item) else [item]
    return values


def _plain_setting(value: Any) -> Any:
    """What strict JSON lacks becomes text."""
    if isinstance(value, dict):
        return {key: _plain_setting(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain_setting(item) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
