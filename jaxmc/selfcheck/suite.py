"""Runs each check and each timing, whatever became of the others."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxmc.selfcheck import floats, generators, lattices, rates
from jaxmc.selfcheck.finding import Finding
from jaxmc.stats import DoubtfulResultWarning

CHECKS = {
    "generator": generators.check_threefry,
    "lcg": generators.check_congruential,
    "ising": lattices.check_state,
    "vmc": floats.check_variational,
    "precision": floats.check_precision,
    "resume": lattices.check_resume,
    "ising_rate": rates.time_ising,
    "vmc_rate": rates.time_variational,
}


class Outcome(NamedTuple):
    name: str
    finding: Finding


def run_checks() -> Iterator[Outcome]:
    for name, check in CHECKS.items():
        yield Outcome(name, _attempt(check))


def _attempt(check: Callable[[], Finding]) -> Finding:
    try:
        # These runs are short, and are judged against the truth and not by their flags.
        with warnings.catch_warnings(action="ignore", category=DoubtfulResultWarning):
            return check()
    except Exception as error:
        return Finding(False, f"{type(error).__name__}: {error}")
