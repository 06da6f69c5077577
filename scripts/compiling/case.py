"""A job to compile, and its budgets. Each file in jobs/ lists some in `CASES`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

KEY = jax.random.key(0)
MOST_WAITS = 1 / 32


@dataclasses.dataclass(frozen=True)
class Case:
    """
    Attributes:
        name: One word, for the command line.
        description: For the table.
        run: Calls the public function, and passes on the option ``devices``.
        is_headline: Whether CI compiles it.
        most_waits: The host's waits in a step on a GPU.
        most_kernels: In a step on an A100, between measurements.
        most_measured_kernels: The same for a step with its measurement.
        least_at_once: The chains or draws that one device must advance side by side.
        is_whole: Whether to compile the whole call for one v5e too, with all that comes before and after its rounds.
    """

    name: str
    description: str
    run: Callable[..., Any]
    is_headline: bool = False
    most_waits: float = MOST_WAITS
    most_kernels: float = math.inf
    most_measured_kernels: float = math.inf
    least_at_once: int = 1
    is_whole: bool = False
