"""Compiles the programs that each kind of job would run on real accelerators, and holds them to their budgets."""

import argparse
import importlib
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from budgets import Found, broken_budgets
from calls import check_calls
from case import Case
from costs import Cost, Program
from targets import TARGETS, Target, devices_of

from jaxmc._core import memory
from jaxmc._core.loops import count_chunked
from jaxmc.engine.runtime.fitting import read_need
from jaxmc.engine.runtime.sizing import sizing

HERE = Path(__file__).resolve().parent
HEADLINE_TARGETS = ("a100", "v5e")
# These differ little from another job, and are compiled for the headline devices alone.
VARIANTS = {
    *("helium", "optimize", "open", "random-site", "wolff"),
    *("halton", "evidence", "sde-times", "prices", "langevin"),
}
SMALLEST = TARGETS["v5e"]
COLUMNS = "job", "device", "GB a device", "at once", "steps a round", "kernels a step", "measured", "waits a step"


def load_cases() -> dict[str, Case]:
    modules = [importlib.import_module(f"jobs.{path.stem}") for path in sorted((HERE / "jobs").glob("*.py"))]
    return {case.name: case for module in modules for case in module.CASES}


def compile_case(case: Case, target: Target, *, shows_loops: bool, is_quick: bool) -> Found:
    devices = devices_of(target)
    with mock.patch.object(memory, "accelerator_bytes", return_value=target.n_bytes):
        with sizing() as size:
            case.run(devices=devices)
        programs = size.compile_programs()
        n_bytes = max(size.n_bytes / len(devices), read_need(programs.values).total)
        if case.is_whole and target == SMALLEST and not is_quick:
            n_bytes = max(n_bytes, read_need(lambda: [_compile_whole(case, devices)]).total)
        pieces = size.compile_pieces() if target.card and size.steps_in_piece and not is_quick else {}

    def cost_of(programs: dict[str, Any], name: str, *, is_piece: bool) -> Cost | None:
        if not target.card or name not in programs:
            return None
        program = Program(programs[name].as_text())
        if shows_loops:
            print(f"{case.name}, {name}{', a piece' * is_piece}:", *program.outline(depth=1), sep="\n")
        if is_piece:
            return program.whole_cost().times(1 / size.steps_in_piece)
        return program.step_cost() or Cost(float("inf"), float("inf"))

    has_no_chunks = size.steps_in_piece > 0 and not count_chunked(size.steps_in_round, 1)
    measured = cost_of(programs, "measuring", is_piece=has_no_chunks)
    unmeasured = cost_of(programs, "warm-up", is_piece=has_no_chunks) or measured
    in_piece = cost_of(pieces, "measuring", is_piece=True)
    return Found(n_bytes, size.n_at_once, size.steps_in_round, unmeasured, measured, in_piece)


def _compile_whole(case: Case, devices: list[Any]) -> Any:
    with jax.default_device(devices[0]):
        return jax.jit(lambda: case.run(devices=devices)).lower().compile()


def write_row(case: Case, name: str, found: Found) -> str:
    def kernels(cost: Cost | None) -> str:
        return "" if cost is None else f"{cost.kernels:,.{int(cost.kernels < 100)}f}{'+' * cost.is_open}"

    waits = f"1 in {1 / found.waits:.0f}" if 0 < found.waits < 1 else f"{found.waits:,.0f}" * bool(found.measured)
    waits += "+" * bool(found.measured and found.measured.is_open)
    sizes = f"{found.n_bytes / 1e9:.2f}", f"{found.n_at_once:,}", f"{found.steps_in_round:,}"
    cells = case.description, name, *sizes, kernels(found.unmeasured), kernels(found.measured), waits
    return f"| {' | '.join(cells)} |"


def main() -> None:
    cases = load_cases()
    names = [*cases, "calls"]
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/accelerators")
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(names)}; all by default")
    parser.add_argument("--on", action="append", choices=TARGETS, help="a device, and may be repeated; all by default")
    parser.add_argument("--headline", action="store_true", help="only the headline jobs, on an A100 and a v5e")
    parser.add_argument("--loops", action="store_true", help="print the loops and kernels of each GPU program")
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(names):
        parser.error(f"there is no job {', '.join(unknown)}; choose from {', '.join(names)}")

    named = [cases[name] for name in given.jobs or cases if name in cases]
    chosen = [case for case in named if case.is_headline or not given.headline]
    failures = []
    if chosen:
        print(f"| {' | '.join(COLUMNS)} |", "|---" * len(COLUMNS) + "|", sep="\n")
    for case in chosen:
        for name in given.on or (HEADLINE_TARGETS if given.headline or case.name in VARIANTS else TARGETS):
            found = compile_case(case, TARGETS[name], shows_loops=given.loops, is_quick=given.headline)
            print(write_row(case, name, found), flush=True)
            failures += [f"{case.name} on {name}: {reason}" for reason in broken_budgets(case, name, found)]
        jax.clear_caches()
    if "calls" in (given.jobs or names) and any(TARGETS[name].card for name in given.on or TARGETS):
        print()
        failures += check_calls(only_headline=given.headline)
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
