"""Expands an experiment's table into points, and gathers points that share a compiled program into batches."""

import contextlib
import dataclasses
import decimal
import difflib
import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxmc.cli import parsing
from jaxmc.cli.commands.anneal import anneal
from jaxmc.cli.commands.dmc import dmc
from jaxmc.cli.commands.ising import ising
from jaxmc.cli.commands.lattice import lattice
from jaxmc.cli.commands.vmc import vmc
from jaxmc.cli.report import Report

# The options of a command, as they would be typed, and "model". Those at their default are left out.
Point = dict[str, str | bool]

COMMON_DEFAULTS: dict[str, Any] = {"seed": "0", "rtol": None, "atol": None}
_OTHER_WORDS = {
    "size": "shape",
    "sizes": "shape",
    "l": "shape",
    "t": "temperature",
    "j": "coupling",
    "output": "out",
    "file": "graph",
}


@dataclasses.dataclass(frozen=True)
class Runnable:
    """A command that experiments can run.

    Attributes:
        command: Its function.
        axes: The options, outermost first, whose lists it runs in one call, giving a row for each combination.
        joined_by: Switches under which the values of the last axis affect each other, and so are one point.
        schedules: The options whose lists are one value, and no axis of the grid.
        outputs: The options that name files to write, which every point would overwrite.
    """

    command: Callable[..., Report]
    axes: tuple[str, ...] = ()
    joined_by: tuple[str, ...] = ()
    schedules: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @property
    def defaults(self) -> dict[str, Any]:
        own = list(inspect.signature(self.command).parameters.values())[1:]
        return {each.name: each.default for each in own if each.name not in self.outputs} | COMMON_DEFAULTS


MODELS = {
    "ising": Runnable(ising, ("field", "temperature"), ("tempering",)),
    "anneal": Runnable(anneal, schedules=("temperature", "field"), outputs=("solution",)),
    "lattice": Runnable(lattice, ("field", "temperature"), ("tempering",)),
    "vmc": Runnable(vmc, ("k",), ("correlated",)),
    "dmc": Runnable(dmc),
}


@dataclasses.dataclass(frozen=True)
class Batch:
    """One call of a command. With several points, it returns one row for each, in order."""

    options: Point
    points: list[Point]


def identify(point: Point) -> str:
    return json.dumps(point, sort_keys=True)


def expand(table: dict[str, Any]) -> list[Point]:
    """Every combination of the values. Each ``[[job]]`` is a grid of its own, with the top level as its defaults."""
    shared = {key.replace("-", "_"): value for key, value in table.items() if key not in ("job", "out")}
    jobs = table.get("job", [{}])
    jobs = [jobs] if isinstance(jobs, dict) else jobs
    if not isinstance(jobs, list) or not jobs or not all(isinstance(job, dict) for job in jobs):
        raise ValueError(f"job is {jobs!r}; start each job with a line [[job]]")
    jobs = [{key.replace("-", "_"): value for key, value in job.items()} for job in jobs]
    models = [_models(shared | job) for job in jobs]
    _check_keys(shared, itertools.chain(*models), "job", "out")
    points = []
    for job, names in zip(jobs, models, strict=True):
        _check_keys(job, names)
        points += [point for name in names for point in _points(name, shared | job)]
    return list({identify(point): point for point in points}.values())


def gather(points: list[Point]) -> list[Batch]:
    batches = [Batch(point, [point]) for point in points]
    for name, model in MODELS.items():
        for axis in reversed(model.axes):
            groups: dict[Any, list[Batch]] = {}
            for number, batch in enumerate(batches):
                options = batch.options
                alone = options["model"] != name or axis not in options or _is_joined(model, options)
                groups.setdefault(number if alone else identify(options | {axis: ""}), []).append(batch)
            batches = [_merge(group, axis) for group in groups.values()]
    return batches


def _merge(group: list[Batch], axis: str) -> Batch:
    if len(group) == 1:
        return group[0]
    values = ",".join(str(batch.options[axis]) for batch in group)
    return Batch(group[0].options | {axis: values}, [point for batch in group for point in batch.points])


def _is_joined(model: Runnable, options: dict[str, Any]) -> bool:
    return any(options.get(switch) for switch in model.joined_by)


def _models(job: dict[str, Any]) -> list[str]:
    if "model" not in job:
        _check_keys(job, MODELS, "job", "out")
        raise ValueError(f'model is missing; add a line such as model = "ising", with one of {", ".join(MODELS)}')
    names = [str(name) for name in _values("model", job["model"])]
    for name in names:
        if name not in MODELS:
            raise ValueError(f'model is {name!r}; use one of {", ".join(MODELS)}, and for the last two a key "system"')
    return names


def _check_keys(job: dict[str, Any], models: Iterable[str], *others: str) -> None:
    known = sorted({"model", *others, *(key for name in models for key in MODELS[name].defaults)})
    for key in job:
        if key not in known:
            nearest = difflib.get_close_matches(_OTHER_WORDS.get(key.lower(), key.lower()), known, n=1, cutoff=0)
            raise ValueError(f"key {key!r} is unknown; did you mean {nearest[0]!r}? The keys are {', '.join(known)}")


def _points(name: str, job: dict[str, Any]) -> Iterator[Point]:
    model = MODELS[name]
    defaults = model.defaults
    given = {key: job.get(key, default) for key, default in defaults.items() if key in job or key in model.axes}
    lists = {
        key: _values(key, value) for key, value in given.items() if value is not None and key not in model.schedules
    }
    lists |= {key: [_schedule(key, given[key])] for key in model.schedules if key in given}
    for key, values in lists.items():
        if any(isinstance(value, bool) != isinstance(defaults[key], bool) for value in values):
            fix = "true or false, without quotes" if isinstance(defaults[key], bool) else "a number or text"
            raise ValueError(f"{key} is {given[key]!r}; use {fix}")
    inner = model.axes[-1] if model.axes and model.axes[-1] in lists else None
    outer = sorted(set(lists) - {inner}, key=lambda key: (key in model.axes, list(defaults).index(key)))
    for chosen in itertools.product(*(lists[key] for key in outer)):
        point: Point = {"model": name}
        point |= {
            key: value for key, value in zip(outer, chosen, strict=True) if key in model.axes or value != defaults[key]
        }
        if inner is None:
            yield point
        elif _is_joined(model, point):
            yield point | {inner: ",".join(map(str, lists[inner]))}
        else:
            yield from (point | {inner: value} for value in lists[inner])


def _values(key: str, value: Any) -> list[str | bool]:
    """A value or a list, as text in one spelling, so that 1e3 and 1000 are the same point."""
    if isinstance(value, list):
        if key == "shape" and len(value) > 1 and all(isinstance(side, int) for side in value):
            raise ValueError(
                f'shape is {value}, which is ambiguous; write "32x32" for one lattice or ["20", "40"] for rings'
            )
        items = ["x".join(map(str, item)) if key == "shape" and isinstance(item, list) else item for item in value]
        if not items:
            raise ValueError(f"{key} is an empty list; give at least one value")
        return [each for item in items for each in _values(key, item)]
    if isinstance(value, bool):
        return [value]
    if not isinstance(value, str | int | float):
        raise ValueError(f"{key} is {value}; use a number, text in quotes, or a list of them")
    if key == "graph":
        return [str(value)]  # A path may have commas and colons.
    parts = parsing.numbers(key, value) if isinstance(value, str) and ":" in value else str(value).split(",")
    return [_spell(str(item).strip()) for item in parts]


def _schedule(key: str, value: Any) -> str:
    items = value if isinstance(value, list) else [value]
    if not items or not all(type(item) in (str, int, float) for item in items):
        raise ValueError(f'{key} is {value}; give one schedule, such as "3:0.1:100", and another [[job]] for the next')
    return ",".join(_spell(str(item).strip()) for item in items)


def _spell(text: str) -> str:
    with contextlib.suppress(decimal.InvalidOperation):
        number = decimal.Decimal(text)
        if number.is_finite() and abs(number.adjusted()) < 100:
            return str(int(number)) if number == int(number) else repr(float(number))
    return text
