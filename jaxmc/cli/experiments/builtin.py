"""jaxmc's own commands as the models of an experiment. A point holds their options as they would be typed."""

import contextlib
import dataclasses
import decimal
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmc._core.text import warn
from jaxmc.cli import parsing
from jaxmc.cli.commands.anneal import anneal
from jaxmc.cli.commands.dmc import dmc
from jaxmc.cli.commands.ising import ising
from jaxmc.cli.commands.lattice import lattice
from jaxmc.cli.commands.vmc import vmc
from jaxmc.cli.experiments.points import DIGEST, Batch, Point, Row, fingerprint, identify
from jaxmc.cli.jobs import RENAMED, Common, describe_run
from jaxmc.cli.report import Report, to_plain
from jaxmc.cli.scans import with_beta

_COMMON_DEFAULTS: dict[str, Any] = {"seed": "0", "rtol": None, "atol": None}
_AROUND_CRITICAL = re.compile(r"([\d.]*)\*?t_?c:([\d.]*)\*?t_?c:(.*)", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Command:
    """A command that experiments can run.

    Attributes:
        function: What it calls.
        scanned: The options, outermost first, whose lists it runs in one call, giving a row for each combination.
        joined_by: Switches under which their values, but for the field's, affect each other and so are one point.
        schedules: The options whose lists are one value, and no axis of the grid.
        outputs: The options that name files to write, which every point would overwrite.
    """

    function: Callable[..., Report]
    scanned: tuple[str, ...] = ()
    joined_by: tuple[str, ...] = ()
    schedules: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @property
    def defaults(self) -> dict[str, Any]:
        own = list(inspect.signature(self.function).parameters.values())[1:]
        return {each.name: each.default for each in own if each.name not in self.outputs} | _COMMON_DEFAULTS

    def is_joined(self, options: dict[str, Any]) -> bool:
        return any(options.get(switch) for switch in self.joined_by)


COMMANDS = {
    "ising": Command(with_beta(ising), ("field", "beta", "temperature"), ("tempering",)),
    "anneal": Command(anneal, schedules=("temperature", "field"), outputs=("solution",)),
    "lattice": Command(with_beta(lattice), ("field", "beta", "temperature"), ("tempering",)),
    "vmc": Command(vmc, ("k",), ("correlated",)),
    "dmc": Command(dmc),
}


class BuiltIn:
    """The `Model` of a command. `folder` is the experiment's, from which the path of a graph starts."""

    takes_any_key = False

    def __init__(self, name: str, folder: Path) -> None:
        self._name = name
        self._folder = folder
        self._command = COMMANDS[name]
        self._defaults = self._command.defaults
        self._digests: dict[str, str] = {}
        self.keys = list(self._defaults)
        self.sources: dict[str, bytes] = {}

    def axes(self, job: dict[str, Any]) -> dict[str, list[Any]]:
        command = self._command
        wanted = [key for key in self.keys if key in job and key not in command.scanned] + list(command.scanned)
        if "beta" in job and "beta" in wanted:
            if "temperature" in job:
                raise ValueError("beta and temperature are both set for one job; give one of them")
            wanted.remove("temperature")
        given = {key: value for key in wanted if (value := job.get(key, self._defaults[key])) is not None}
        axes: dict[str, list[Any]] = {
            key: [_schedule(key, value)] if key in command.schedules else list(dict.fromkeys(spell_values(key, value)))
            for key, value in given.items()
        }
        for key, values in axes.items():
            is_switch = isinstance(self._defaults[key], bool)
            if any(isinstance(value, bool) != is_switch for value in values):
                fix = "true or false, without quotes" if is_switch else "a number or text"
                raise ValueError(f"{key} is {given[key]!r}; use {fix}")
        self._digests |= {graph: self._digest(graph) for graph in axes.get("graph", [])}
        return axes

    def point(self, chosen: dict[str, Any]) -> Point:
        scanned = self._command.scanned
        options = {key: value for key, value in chosen.items() if key in scanned or value != self._defaults[key]}
        digest = {DIGEST: self._digests[options["graph"]]} if "graph" in options else {}
        return {"model": self._name, **options, **digest}

    def run(self, batch: Batch, checkpoint: Path | None, every: str) -> list[Row]:
        options = {key: value for key, value in batch.options.items() if key not in ("model", DIGEST)}
        source = {key: batch.options[key] for key in ("graph", DIGEST) if key in batch.options}
        if source:
            if self._digest(source["graph"]) != source[DIGEST]:
                raise ValueError(f"graph {source['graph']} changed while the experiment ran; run it again")
            options["graph"] = str(self._locate(source["graph"]))
        options = self._defaults | options
        shared = {key: options.pop(key) for key in _COMMON_DEFAULTS}
        common = Common(checkpoint=checkpoint, checkpoint_every=every, **shared)
        with parsing.naming_options(RENAMED):
            report = self._command.function(common, **options)
        settings = {key: value for key, value in report.config.items() if not isinstance(value, list)}
        before = {"model": self._name, **settings, **source}
        taken = {key: value for key, value in report.extra.items() if key == "taken"}
        after = {**taken, **describe_run(common), "failure": None}
        return [to_plain({**before, **row, **after}) for row in report.rows]

    def settings(self, point: Point) -> Row:
        return {key: value if key in ("shape", "graph", DIGEST) else _typed(value) for key, value in point.items()}

    def explain(self, error: BaseException) -> str:
        from jaxmc.engine import CheckpointError

        if isinstance(error, CheckpointError):
            raise error  # The disk is at fault, not the point.
        text = str(error).removeprefix("--")
        return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"

    def _locate(self, graph: str) -> Path:
        return self._folder / Path(graph).expanduser()

    def _digest(self, graph: str) -> str:
        try:
            return fingerprint(self._locate(graph).read_bytes())
        except OSError:
            return ""  # The command will say what is wrong, at the points that it concerns.


def join_ladders(points: list[Point]) -> list[Point]:
    """Make one point of those whose values affect each other, such as the temperatures under `tempering`."""
    return [batch.options for batch in _merge(points, joined=True)]


def gather(points: list[Point]) -> list[Batch]:
    """Points that one call can scan become a batch."""
    return _merge(points, joined=False)


def _merge(points: list[Point], *, joined: bool) -> list[Batch]:
    batches = [Batch(point, [point]) for point in points]
    present = {point["model"] for point in points}
    for name, command in COMMANDS.items():
        axes = [axis for axis in reversed(command.scanned) if not joined or axis != "field"]
        for axis in axes if name in present else ():
            groups: dict[Any, list[Batch]] = {}
            for number, batch in enumerate(batches):
                options = batch.options
                merges = options["model"] == name and axis in options and command.is_joined(options) == joined
                groups.setdefault(identify(options | {axis: ""}) if merges else number, []).append(batch)
            batches = [_as_one(group, axis) for group in groups.values()]
    return batches


def _as_one(group: list[Batch], axis: str) -> Batch:
    if len(group) == 1:
        return group[0]
    values = ",".join(batch.options[axis] for batch in group)
    return Batch(group[0].options | {axis: values}, [point for batch in group for point in batch.points])


def spell_values(key: str, value: Any) -> list[Any]:
    """A value or a list, as text in one spelling, so that 1e3 and 1000 are the same point."""
    if isinstance(value, list):
        if key == "shape" and len(value) > 1 and all(isinstance(side, int) for side in value):
            raise ValueError(
                f'shape is {value}, which is ambiguous; write "32x32" for one lattice or ["20", "40"] for rings'
            )
        items = ["x".join(map(str, item)) if key == "shape" and isinstance(item, list) else item for item in value]
        if not items:
            raise ValueError(f"{key} is an empty list; give at least one value")
        return [each for item in items for each in spell_values(key, item)]
    if isinstance(value, bool):
        return [value]
    if not isinstance(value, str | int | float):
        raise ValueError(f"{key} is {value}; use a number, text in quotes, or a list of them")
    text = str(value)
    if key == "graph":
        return [text]  # A path may have commas and colons.
    if key == "shape" and re.fullmatch(r"\d+(, *\d+)+", text):
        return _sides_or_rings(text)
    if key == "temperature" and (around := _AROUND_CRITICAL.fullmatch(text)):
        factors = parsing.numbers(key, f"{around[1] or 1}:{around[2] or 1}:{around[3]}")
        return [f"{_spell(factor)}Tc" for factor in factors]
    return [_spell(item) for item in (parsing.numbers(key, text) if ":" in text else text.split(","))]


def _sides_or_rings(text: str) -> list[str]:
    """Commas part the values of an axis here, but nobody asks for the same ring twice."""
    sides = [_spell(side) for side in text.split(",")]
    if len(set(sides)) == 1:
        return ["x".join(sides)]
    warn(f'shape is {text!r}, which an experiment reads as rings; write "{"x".join(sides)}" for one lattice')
    return sides


def _schedule(key: str, value: Any) -> str:
    items = value if isinstance(value, list) else [value]
    if not items or not all(type(item) in (str, int, float) for item in items):
        raise ValueError(f'{key} is {value}; give one schedule, such as "3:0.1:100", and another [[job]] for the next')
    return ",".join(map(_spell, items))


def _spell(value: str | float) -> str:
    text = str(value).strip()
    with contextlib.suppress(decimal.InvalidOperation):
        number = decimal.Decimal(text)
        if number.is_finite() and abs(number.adjusted()) < 100:
            return str(int(number)) if number == int(number) else repr(float(number))
    return text


def _typed(value: str | bool) -> Any:
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return value if isinstance(value, bool) else to_plain(convert(value))
    return value
