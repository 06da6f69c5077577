"""Expands an experiment's table into its points."""

import dataclasses
import difflib
import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxmc.cli.experiments.builtin import COMMANDS, BuiltIn, join_ladders
from jaxmc.cli.experiments.own import OwnModel
from jaxmc.cli.experiments.points import Model, Point, identify
from jaxmc.cli.experiments.sources import Program

# Every worker holds all the points and their rows in memory.
MOST_POINTS = 200_000
_OTHER_WORDS = {
    "size": "shape",
    "sizes": "shape",
    "l": "shape",
    "t": "temperature",
    "j": "coupling",
    "output": "out",
    "file": "graph",
}
_CHOICES = f'one of {", ".join(COMMANDS)}, or "file.py:function" for your own'


@dataclasses.dataclass(frozen=True)
class Grid:
    """
    Attributes:
        points: In the order of the table's rows, by what `identify` makes of them.
        models: By the name that the points give them.
    """

    points: dict[str, Point]
    models: dict[str, Model]


def expand(table: dict[str, Any], folder: Path) -> Grid:
    """Every combination of the values. Each ``[[job]]`` is a grid of its own, with the top level as its defaults.

    `folder` is the experiment's, from which the paths in it start. The files of users' own models are imported.
    """
    shared = _underscored({key: value for key, value in table.items() if key not in ("job", "out")})
    jobs = _read_jobs(table)
    names = [_model_names(shared | job) for job in jobs]
    models = _open_models(itertools.chain(*names), folder)
    _check_keys(shared, models.values(), "job", "out")
    grids = []
    n_points = 0
    for job, its_names in zip(jobs, names, strict=True):
        _check_keys(job, [models[name] for name in its_names])
        for name in its_names:
            axes = models[name].axes(shared | job)
            n_points += math.prod(map(len, axes.values()))
            _check_size(n_points, axes)
            grids.append((models[name], axes))
    points = [point for model, axes in grids for point in _combine(model, axes)]
    return Grid({identify(point): point for point in points}, models)


def _combine(model: Model, axes: dict[str, list[Any]]) -> list[Point]:
    points = [model.point(dict(zip(axes, chosen, strict=True))) for chosen in itertools.product(*axes.values())]
    return join_ladders(points)


def _check_size(n_points: int, axes: dict[str, list[Any]]) -> None:
    if n_points > MOST_POINTS:
        sides = " x ".join(f"{len(values):,} of {key}" for key, values in axes.items() if len(values) > 1)
        raise ValueError(
            f"the grid reaches {n_points:,} points with {sides or 'its last job'}, and the limit is {MOST_POINTS:,}; "
            "use fewer values, split it into several files, or scan an axis inside your own function"
        )


def _underscored(job: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in job.items()}


def _read_jobs(table: dict[str, Any]) -> list[dict[str, Any]]:
    jobs = table.get("job", [{}])
    jobs = [jobs] if isinstance(jobs, dict) else jobs
    if not isinstance(jobs, list) or not jobs or not all(isinstance(job, dict) for job in jobs):
        raise ValueError(f"job is {jobs!r}; start each job with a line [[job]]")
    if any("out" in job for job in jobs):
        raise ValueError("out is set in a [[job]], but all jobs share one table; move it above the first")
    return [_underscored(job) for job in jobs]


def _model_names(job: dict[str, Any]) -> list[str]:
    if "model" not in job:
        for key in difflib.get_close_matches("model", job, n=1, cutoff=0.75):
            raise ValueError(f"model is missing, and there is a key {key!r}; did you mean 'model'?")
        raise ValueError(f'model is missing; add a line such as model = "ising", with {_CHOICES}')
    given = job["model"] if isinstance(job["model"], list) else [job["model"]]
    if not given or not all(isinstance(text, str) for text in given):
        raise ValueError(f"model is {job['model']!r}; use {_CHOICES}")
    return [name.strip() for text in given for name in ([text] if _is_own(text) else text.lower().split(","))]


def _is_own(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def _open_models(names: Iterable[str], folder: Path) -> dict[str, Model]:
    models: dict[str, Model] = {}
    programs: dict[str, Program] = {}
    for name in dict.fromkeys(names):
        file, _, function = name.rpartition(":")
        if name in COMMANDS:
            models[name] = BuiltIn(name, folder)
        elif file.endswith(".py") and function:
            if file not in programs:
                programs[file] = Program(folder / Path(file).expanduser())
            models[name] = OwnModel(name, programs[file], function)
        else:
            raise ValueError(f'model is {name!r}; use {_CHOICES}; a system such as "helium" goes in the key "system"')
    return models


def _check_keys(job: dict[str, Any], models: Iterable[Model], *others: str) -> None:
    known = {"model", *others}
    for model in models:
        if isinstance(model, OwnModel):
            model.require_key(job)
        known.update(job if model.takes_any_key else model.keys)
    for key in job:
        if key not in known:
            keys = sorted(known)
            word = _OTHER_WORDS.get(key.lower())
            (nearest,) = [word] if word in known else difflib.get_close_matches(key.lower(), keys, n=1, cutoff=0)
            raise ValueError(f"key {key!r} is unknown; did you mean {nearest!r}? The keys are {', '.join(keys)}")
