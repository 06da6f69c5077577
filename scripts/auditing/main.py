"""Solves random problems with known answers, and counts the results that are wrong with no flag."""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import jax
import numpy as np
import scipy.stats
from problem import WRONG_BEYOND, Outcome, attempt

HERE = Path(__file__).resolve().parent
FAMILIES = sorted(path.stem for path in (HERE / "families").glob("*.py"))
MOST_FLAGGED = 0.02
LEAST_COVERAGE = 0.94
# A count fails its bound only if chance would give one so bad this seldom.
SIGNIFICANCE = 0.001


def solve(family: str, number: int, seed: int) -> Outcome:
    """A problem depends on these three alone, so that any one can be run again."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode()), number])
    problem = importlib.import_module(f"families.{family}").draw(rng)
    return attempt(problem, jax.random.key(rng.integers(2**31)))


def describe(family: str, number: int, outcome: Outcome) -> str:
    verdict = f"WRONG by {outcome.distance:.3g} errors" if outcome.is_silently_wrong else " ".join(outcome.doubts)
    exact = np.array2string(np.asarray(outcome.problem.exact), precision=7)
    return f"{family} {number}: {verdict or 'right'}: {outcome.problem.description}: {outcome.answer}, exactly {exact}"


def summarise(name: str, outcomes: list[Outcome]) -> tuple[str, bool]:
    """A row of the table, and whether it is within every bound."""
    n_wrong = sum(each.is_silently_wrong for each in outcomes)
    healthy = [bool(each.doubts) for each in outcomes if each.problem.is_healthy]
    hard = [bool(each.doubts) for each in outcomes if not each.problem.is_healthy]
    covered = [each.covered for each in outcomes if each.covered is not None]
    too_many_flags = scipy.stats.binom.sf(sum(healthy) - 1, len(healthy), MOST_FLAGGED) < SIGNIFICANCE
    too_few_cover = scipy.stats.binom.cdf(sum(covered), len(covered), LEAST_COVERAGE) < SIGNIFICANCE
    coverage = f"{np.mean(covered):.1%}" if covered else "-"
    cells = name, len(outcomes), n_wrong, coverage, f"{sum(healthy)} of {len(healthy)}", f"{sum(hard)} of {len(hard)}"
    return f"| {' | '.join(map(str, cells))} |", not (n_wrong or too_many_flags or too_few_cover)


def audit(families: list[str], n_problems: int, seed: int, first: int, verbose: bool) -> bool:
    found: dict[str, list[Outcome]] = {}
    for place, family in enumerate(families):
        for number in range(first, first + len(range(place, n_problems, len(families)))):
            outcome = solve(family, number, seed)
            found.setdefault(family, []).append(outcome)
            if verbose or outcome.is_silently_wrong or (outcome.problem.is_healthy and outcome.doubts):
                print(describe(family, number, outcome), flush=True)
        jax.clear_caches()  # Hundreds of programs would else stay in memory.
    found["all"] = [outcome for outcomes in found.values() for outcome in outcomes]
    rows, passed = zip(*(summarise(name, outcomes) for name, outcomes in found.items()), strict=True)
    wrong = f"over {WRONG_BEYOND:g} errors out, unflagged"
    print(f"| family | problems | {wrong} | 95% intervals cover | healthy, flagged | hard, flagged or refused |")
    print("|---|---|---|---|---|---|", *rows, sep="\n")
    return all(passed)


def run_against(revision: str, arguments: list[str]) -> int:
    """The same audit of the package as it was at a git revision."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", revision, "jaxmc"], cwd=HERE.parents[1], capture_output=True)
        if archive.returncode:
            sys.exit(f"--against is {revision!r}; give a revision of this repository")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return subprocess.run(
            [sys.executable, __file__, *arguments], env=os.environ | {"PYTHONPATH": folder}
        ).returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/audit")
    parser.add_argument("families", nargs="*", help=f"some of {', '.join(FAMILIES)}; all by default")
    parser.add_argument("--problems", type=int, default=1000, help="how many, shared among the families")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of each family's first problem")
    parser.add_argument("--verbose", action="store_true", help="print every problem, not only the troubled ones")
    parser.add_argument("--against", metavar="REVISION", help="audit an earlier revision of the package")
    given = parser.parse_args()
    if unknown := set(given.families) - set(FAMILIES):
        parser.error(f"there is no family {', '.join(unknown)}; choose from {', '.join(FAMILIES)}")
    if given.against:
        counts = [f"--{name}={getattr(given, name)}" for name in ("problems", "seed", "first")]
        sys.exit(run_against(given.against, [*given.families, *counts, *(["--verbose"] if given.verbose else [])]))
    sys.exit(not audit(given.families or FAMILIES, given.problems, given.seed, given.first, given.verbose))


if __name__ == "__main__":
    main()
