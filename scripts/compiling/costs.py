"""Reads from the text of a compiled program what one step costs in a long run.

`jaxmc._core.loops` names each loop of fixed length after its steps. In a long run nearly all steps are in such chunks.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name or regroup buffers. Any other instruction is counted as a kernel.
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"),
    *("while", "conditional", "call", "async-done", "copy-done", "all-reduce-done", "collective-permute-done"),
}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%\S+ = .*?\s([a-z][a-z\-]*)\((?:%|\)|\d|\{|[a-z\-])")


class Cost(NamedTuple):
    """`is_open` if it holds a loop of unknown length, which is counted as one turn."""

    kernels: float = 0
    waits: float = 0
    is_open: bool = False

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.kernels + other.kernels, self.waits + other.waits, self.is_open or other.is_open)

    def times(self, factor: float) -> "Cost":
        return Cost(self.kernels * factor, self.waits * factor, self.is_open)


class Instruction(NamedTuple):
    kind: str
    line: str

    @property
    def callees(self) -> list[str]:
        """The computations that it runs, apart from a loop's condition."""
        if self.kind not in ("while", "conditional", "call"):
            return []
        named = re.findall(r"(?:body|to_apply|true_computation|false_computation)=%([\w.\-]+)", self.line)
        listed = "".join(re.findall(r"branch_computations=\{([^}]*)", self.line))
        return named + re.findall(r"%([\w.\-]+)", listed)

    @property
    def n_turns(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.line)
        return int(found[1]) if found else None

    @property
    def n_steps(self) -> int | None:
        """If it is a loop that was named after its steps."""
        found = re.search(r'op_name="[^"]*steps_(\d+)\)*/while"', self.line)
        return int(found[1]) if found and self.kind == "while" else None


class Program:
    def __init__(self, text: str) -> None:
        self._computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
                instructions = self._computations[header[2]] = []
                if header[1]:
                    self._entry = header[2]
            elif found := _INSTRUCTION.match(line):
                instructions.append(Instruction(found[1], line))

    def step_cost(self) -> Cost | None:
        """That of the dearest loop of steps, or None if there is no such loop."""
        return max(self._step_costs(self._entry, is_repeated=False), default=None)

    def whole_cost(self) -> Cost:
        return self._cost(self._entry)

    def outline(self, name: str | None = None, depth: int = 0) -> Iterator[str]:
        """Its loops and their kernels, for a person to read."""
        for each in self._computations[name or self._entry]:
            if each.callees:
                turns = f" x{each.n_turns or '?'}" if each.kind == "while" else ""
                steps = f", {each.n_steps} steps" if each.n_steps else ""
                yield f"{'  ' * depth}{each.kind}{turns}{steps}"
                for callee in each.callees:
                    yield from self.outline(callee, depth + 1)
            elif each.kind not in _FREE:
                yield "  " * depth + re.sub(r"\{[\d,]*\}", "", each.line.strip().partition(f" {each.kind}(")[0])[:150]

    def _step_costs(self, name: str, is_repeated: bool) -> Iterator[Cost]:
        """`is_repeated` if `name` is the body of a loop of unknown length, whose own cost its chunk must then bear."""
        for each in self._computations[name]:
            if each.n_steps:
                whole = self._cost(name).plus(Cost(1, 1)) if is_repeated else self._cost_of(each)
                yield whole.times(1 / each.n_steps)
            else:
                for callee in each.callees:
                    is_open = each.n_turns is None if each.kind == "while" else is_repeated and each.kind == "call"
                    yield from self._step_costs(callee, is_open)

    def _cost(self, name: str) -> Cost:
        total = Cost()
        for each in self._computations[name]:
            total = total.plus(self._cost_of(each))
        return total

    def _cost_of(self, instruction: Instruction) -> Cost:
        if not instruction.callees:
            return Cost(kernels=instruction.kind not in _FREE)
        inner = max(map(self._cost, instruction.callees))
        if instruction.kind == "call":
            return inner
        if instruction.kind == "conditional":
            return inner.plus(Cost(waits=1))
        if instruction.n_turns is None:
            return inner.plus(Cost(kernels=2, waits=2, is_open=True))
        return inner.times(instruction.n_turns)
