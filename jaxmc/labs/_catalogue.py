"""Finds, reads and runs the labs."""

import ast
import importlib
from importlib import resources

from jaxmc.labs._sheet import Sheet

# In the order of the course.
_NAMES = (
    *("pi", "generators", "uniform", "transformations", "normal", "distributions", "spheres", "birthday"),
    *("saturday-night", "superposition", "anharmonic"),
    *("limit-theorems", "sine-integral", "plateaus", "cone", "hypersphere", "quasi-random", "dimensions"),
    *("metropolis", "hastings", "ising-ring", "checkerboard", "ising-square", "linear-well"),
    *("random-walk", "reactions", "langevin", "option", "bank"),
)


def titles() -> dict[str, str]:
    """The name and the title of every lab, in the order of the course.

    >>> from jaxmc import labs
    >>> labs.titles()["pi"]
    'Pi from pebbles thrown into a square.'
    """
    return {name: str(ast.get_docstring(ast.parse(source(name)))).partition("\n")[0] for name in _NAMES}


def source(name: str) -> str:
    """The text of a lab, which runs as a script by itself.

    >>> from jaxmc import labs
    >>> "def lab(sheet: Sheet)" in labs.source("pi")
    True
    """
    return resources.files("jaxmc.labs").joinpath(f"{_module(name)}.py").read_text(encoding="utf-8")


def run(name: str, *, seed: int = 0, quick: bool = False) -> Sheet:
    """Run a lab, and return its filled sheet.

    >>> from jaxmc import labs
    >>> labs.run("birthday", quick=True).rows[0].quantity
    'a shared birthday among 25'
    """
    return Sheet(seed=seed, quick=quick).fill(importlib.import_module(f"jaxmc.labs.{_module(name)}").lab)


def _module(name: str) -> str:
    if name not in _NAMES:
        from jaxmc._core import checks

        checks.choice("name", name, _NAMES)
    return name.replace("-", "_")
