"""The lengths of a run and of its rounds."""

import dataclasses
from typing import Literal

from jaxmc._core import checks
from jaxmc.engine.chains.fit import Fit

Warmup = int | Literal["auto"]
_FIRST_AUTO_WARMUP = 128
_LEAST_WARMUP_CAP = 2**15


@dataclasses.dataclass(frozen=True)
class Plan:
    """The lengths of a run, in steps unless they say otherwise.

    Attributes:
        n_warmup: The tuned warm-up.
        measure_every: The steps between measurements.
        n_measurements: Measurements to take, or their cap when there is a tolerance.
        warmup_cap: If not 0, trial runs extend the warm-up until the chains settle, up to this step.
        longest_tuned: Of a round that tunes the steps. The other points play no part, so they change no chain.
        longest_round: Of any other. Both are powers of two, short enough for a float32 sum and for a signal.
        n_bins: The stretches of time that the record keeps apart.
        piece: Of a launch of fixed length on a GPU. Elsewhere it is 0.
    """

    n_warmup: int
    measure_every: int
    n_measurements: int
    warmup_cap: int
    longest_tuned: int
    longest_round: int
    n_bins: int
    piece: int

    @property
    def widest_bin(self) -> int:
        """The most measurements that a time bin gets, unless there are trial runs."""
        return min(1 << (-(-self.n_measurements // self.n_bins) - 1).bit_length(), self.n_measurements)


def make_plan(fitted: Fit, n_warmup: Warmup, every: int, n_measurements: int, n_bins: int) -> Plan:
    rounds = fitted.longest_tuned, fitted.longest_round, n_bins, fitted.piece
    if not isinstance(n_warmup, str):
        return Plan(checks.count("n_warmup", n_warmup, minimum=0), every, n_measurements, 0, *rounds)
    if n_warmup != "auto":
        raise ValueError(f"n_warmup is {n_warmup!r}; use a whole number or 'auto'")
    warmup_cap = max(_LEAST_WARMUP_CAP, 16 * n_measurements * every)
    return Plan(_FIRST_AUTO_WARMUP, every, n_measurements, warmup_cap, *rounds)
