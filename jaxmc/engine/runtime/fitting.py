"""Finds how much of a job a worker can run at once, by asking the compiler what each choice needs."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax

from jaxmc._core.jaxprs.walk import Labels, follow
from jaxmc._core.memory import require_memory
from jaxmc._core.staging import Staged, staged_in
from jaxmc._core.tree import PyTree, count_bytes
from jaxmc.engine.runtime.workers import Workers

# Temporaries may take this part of what the job's own arrays leave. The rest is for the caller's, and for gaps.
_SPARE_USED = 0.5
_LEAST_GAIN = 0.75
_CUT_IF_REFUSED = 8
# A job whose rough bound is below this part of the memory is not worth asking about.
_SURELY_FITS = 1 / 8


class Need(NamedTuple):
    """The bytes of one worker: those of its arrays, and those that a program uses while it runs."""

    resident: float
    temporary: float

    @property
    def total(self) -> float:
        return self.resident + self.temporary


class Wish(NamedTuple):
    """What a job would like one worker to run at once.

    Attributes:
        n_units: How many of its units.
        rough_bytes: A generous bound on what they need.
        functions: A pytree that holds its staged functions.
        calls_each: The calls of those in one unit.
        is_firm: Whether the user chose the number, so that no fewer will do.
    """

    n_units: int
    rough_bytes: float
    functions: PyTree
    calls_each: int
    is_firm: bool = False


def grant(wish: Wish, need_of: Callable[[int], Need], workers: Workers) -> tuple[int, Need | None]:
    """The units to run at once, and their need for `require_room`. It is None if they surely fit."""
    limit = workers.limit_bytes
    if wish.rough_bytes <= _SURELY_FITS * limit:
        return wish.n_units, None
    if wish.is_firm:
        return wish.n_units, need_of(wish.n_units)
    n_plausible = max(count_plausible(wish.functions, limit) // wish.calls_each, 1)
    return choose_at_once(need_of, min(wish.n_units, n_plausible), limit)


def require_room(blamed: str, value: str, need: Need, workers: Workers) -> float:
    """The bytes of all the workers together. If there are not so many, the error names what is `blamed`."""
    n_bytes = need.total * len(workers.devices) * workers.n_threads
    require_memory(blamed, value, n_bytes, workers.devices)
    return n_bytes


def count_plausible(functions: PyTree, limit: float) -> int:
    """The most calls of these staged functions whose widest results alone would fit.

    To compile for many more is not harmless: a GPU tries its matrix products out at their full size.
    """
    widest = max(map(_widest_result, staged_in(functions)), default=1)
    return power_of_two_within(min(_SPARE_USED * limit / widest, 2**62))


def _widest_result(function: Staged) -> int:
    """In bytes, among those that depend on its arguments, and so differ from one call to the next."""
    sizes = [1]

    def note(equation: Any, labels: Labels) -> Labels:
        arrays = [each.aval for each in equation.outvars if hasattr(each.aval, "dtype")]
        sizes.append(count_bytes(arrays) if labels else 0)
        return labels

    n_inputs = len(function.code.jaxpr.invars)
    n_shared = n_inputs - function.code.arguments.num_leaves
    follow(function.code.jaxpr, [Labels(["argument"] * (i >= n_shared)) for i in range(n_inputs)], note)
    return max(sizes)


def power_of_two_within(number: float) -> int:
    """At least 1."""
    return 1 << (max(int(number), 1).bit_length() - 1)


def read_need(compile_programs: Callable[[], Iterable[Any]]) -> Need:
    """The largest needs of some programs. They are infinite if the compiler itself finds too little memory."""
    try:
        analyses = [program.memory_analysis() for program in compile_programs()]
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return Need(0, math.inf)
    known = [each for each in analyses if each is not None]
    resident = max((each.argument_size_in_bytes + each.output_size_in_bytes for each in known), default=0)
    return Need(resident, max((each.temp_size_in_bytes for each in known), default=0))


def choose_at_once(need_of: Callable[[int], Need], wanted: int, limit: float) -> tuple[int, Need]:
    """How many of `wanted` units to run at once, and what that needs. If no number fits, the need says so."""
    n_at_once = wanted
    need = need_of(n_at_once)
    while n_at_once > 1 and need.resident < limit:
        room = _SPARE_USED * (limit - need.resident)
        if need.temporary <= room:
            break
        fraction = 1 / _CUT_IF_REFUSED if math.isinf(need.temporary) else room / need.temporary
        fewer = power_of_two_within(n_at_once * fraction)
        need_of_fewer = need_of(fewer)
        if need.total <= limit and need_of_fewer.temporary > _LEAST_GAIN * need.temporary:
            break
        n_at_once = fewer
        need = need_of_fewer
    return n_at_once, need
