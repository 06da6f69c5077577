"""Compiles the programs that each kind of job would run on real accelerators, and holds them to their budgets."""

import argparse
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from case import Case
from costs import Cost, Program
from targets import TARGETS, Target, devices_of

from jaxmc._core import memory
from jaxmc._core.loops import STEPS_IN_CHUNK
from jaxmc.engine.runtime.fitting import read_need
from jaxmc.engine.runtime.sizing import sizing

HERE = Path(__file__).resolve().parent
HEADLINE_TARGETS = ("a100", "v5e")
SMALLEST = TARGETS["v5e"]
COLUMNS = "job", "device", "GB a device", "at once", "steps a round", "kernels a step", "measured", "waits a step"


class Found(NamedTuple):
    """The costs are None on a TPU, which runs a whole program without its host."""

    n_bytes: float
    n_at_once: int
    steps_in_round: int
    unmeasured: Cost | None
    measured: Cost | None

    @property
    def waits(self) -> float:
        """In the longest round. One that is shorter than a chunk waits after every step."""
        costs = [cost for cost in (self.unmeasured, self.measured) if cost]
        is_chunked = self.steps_in_round >= STEPS_IN_CHUNK or not costs
        return max((cost.waits for cost in costs), default=0) + (not is_chunked)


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
    costs = {}
    for name in sorted({"warm-up", "measuring"} & set(programs) if target.card else ()):
        program = Program(programs[name].as_text())
        costs[name] = program.step_cost() or Cost(float("inf"), float("inf"))
        if shows_loops:
            print(f"{case.name}, {name}:", *program.outline(depth=1), sep="\n")
    unmeasured = costs.get("warm-up", costs.get("measuring"))
    return Found(n_bytes, size.n_at_once, size.steps_in_round, unmeasured, costs.get("measuring"))


def _compile_whole(case: Case, devices: list[Any]) -> Any:
    with jax.default_device(devices[0]):
        return jax.jit(lambda: case.run(devices=devices)).lower().compile()


def broken_budgets(case: Case, name: str, found: Found) -> Iterator[str]:
    if found.n_bytes > TARGETS[name].n_bytes:
        yield f"it needs {found.n_bytes / 1e9:.1f} GB"
    if found.n_at_once * TARGETS[name].n_devices < case.least_at_once:
        yield f"it runs {found.n_at_once:,} at once, not {case.least_at_once:,}"
    if found.waits > case.most_waits:
        yield f"the host waits {found.waits:.3g} times a step, not {case.most_waits:.3g}"
    if name == "a100" and found.unmeasured and found.measured:
        for cost, most in (found.unmeasured, case.most_kernels), (found.measured, case.most_measured_kernels):
            if cost.kernels > most:
                yield f"a step has {cost.kernels:.3g} kernels, not {most:g}"


def write_row(case: Case, name: str, found: Found) -> str:
    def kernels(cost: Cost | None) -> str:
        return "" if cost is None else f"{cost.kernels:,.{int(cost.kernels < 100)}f}{'+' * cost.is_open}"

    waits = f"1 in {1 / found.waits:.0f}" if 0 < found.waits < 1 else f"{found.waits:,.0f}"
    waits += "+" * bool(found.measured and found.measured.is_open)
    sizes = f"{found.n_bytes / 1e9:.2f}", f"{found.n_at_once:,}", f"{found.steps_in_round:,}"
    cells = case.description, name, *sizes, kernels(found.unmeasured), kernels(found.measured), waits
    return f"| {' | '.join(cells)} |"


def main() -> None:
    cases = load_cases()
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/accelerators")
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(cases)}; all by default")
    parser.add_argument("--on", action="append", choices=TARGETS, help="a device, and may be repeated; all by default")
    parser.add_argument("--headline", action="store_true", help="only the headline jobs, on an A100 and a v5e")
    parser.add_argument("--loops", action="store_true", help="print the loops and kernels of each GPU program")
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(cases):
        parser.error(f"there is no job {', '.join(unknown)}; choose from {', '.join(cases)}")

    chosen = [cases[name] for name in given.jobs or cases if cases[name].is_headline or not given.headline]
    failures = []
    print(f"| {' | '.join(COLUMNS)} |", "|---" * len(COLUMNS) + "|", sep="\n")
    for case in chosen:
        for name in given.on or (HEADLINE_TARGETS if given.headline else TARGETS):
            found = compile_case(case, TARGETS[name], shows_loops=given.loops, is_quick=given.headline)
            print(write_row(case, name, found), flush=True)
            failures += [f"{case.name} on {name}: {reason}" for reason in broken_budgets(case, name, found)]
        jax.clear_caches()
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
