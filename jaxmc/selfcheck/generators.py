"""Checks the device's integer arithmetic, through the addressed generator and the classic ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc import rng
from jaxmc.rng.stream import open_stream
from jaxmc.rng.threefry import threefry
from jaxmc.selfcheck import replay
from jaxmc.selfcheck.finding import Finding

_SEED = 12345
_N_CHAINS = 2**16
_N_OUTPUTS = 1000
_FAR = 5 * 10**8  # Within the shortest period.

# Random123's known answers for Threefry-2x32. Each input is a key and a counter.
_ZEROS = (0, 0), (0, 0)
_ONES = (0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF)
_PI = (0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3)
KNOWN_ANSWERS = {
    (13, _ZEROS): (0x9D1C5EC6, 0x8BD50731),
    (13, _ONES): (0xFD36D048, 0x2D17272C),
    (13, _PI): (0xBA3E4725, 0xF27D669E),
    (20, _ZEROS): (0x6B200159, 0x99BA4EFE),
    (20, _ONES): (0x1CB996FC, 0xBB002BE7),
    (20, _PI): (0xC4923A9C, 0x483DF7A0),
}


class _Recurrence(NamedTuple):
    """A classic generator in Python's integers. `start` is its state after seeding."""

    multiplier: int
    increment: int
    modulus: int
    start: int = _SEED
    output: Callable[[int], int] = int

    def outputs(self, n_skipped: int) -> list[int]:
        a, c, m = self.multiplier, self.increment, self.modulus
        geometric_sum = (pow(a, n_skipped, m * (a - 1)) - 1) // (a - 1)
        state = (pow(a, n_skipped, m) * self.start + c * geometric_sum) % m
        found = []
        for _ in range(_N_OUTPUTS):
            state = (a * state + c) % m
            found.append(self.output(state))
        return found


def _top_as_signed(state: int) -> int:
    return ((state >> 16) + 2**31) % 2**32 - 2**31


_RECURRENCES = {
    "glibc": _Recurrence(1103515245, 12345, 2**31),
    "numerical-recipes": _Recurrence(1664525, 1013904223, 2**32),
    "java": _Recurrence(25214903917, 11, 2**48, _SEED ^ 25214903917, _top_as_signed),
    "rand48": _Recurrence(25214903917, 11, 2**48, _SEED << 16 | 0x330E, lambda state: state >> 17),
    "minstd0": _Recurrence(16807, 0, 2**31 - 1),
    "minstd": _Recurrence(48271, 0, 2**31 - 1),
    "randu": _Recurrence(65539, 0, 2**31),
    "mmix": _Recurrence(6364136223846793005, 1442695040888963407, 2**64),
}


def check_threefry() -> Finding:
    for (n_rounds, (key, counter)), known in KNOWN_ANSWERS.items():
        words = threefry(np.array(key, np.uint32), *np.array(counter, np.uint32), rounds=n_rounds)
        if (found := tuple(map(int, words))) != known:
            return Finding(False, f"{n_rounds} rounds of Threefry give {found}, and Random123's give {known}")
    chains = np.arange(_N_CHAINS, dtype=np.uint32)
    drawn = np.array(open_stream(rng.key(_SEED)).pair(jnp.asarray(chains), 0))
    n_wrong = np.count_nonzero(drawn != replay.threefry(replay.stream_of(_SEED), chains, 0, 13))
    if n_wrong:
        return Finding(False, f"{n_wrong:,} of {drawn.size:,} words differ from NumPy's")
    return Finding(True, f"Random123's {len(KNOWN_ANSWERS)} known answers; {drawn.size:,} words equal NumPy's")


def check_congruential() -> Finding:
    if wrong := [name for name in _RECURRENCES if not _is_right(name)]:
        return Finding(False, f"Python's integers give other outputs for {', '.join(wrong)}")
    return Finding(True, f"{len(_RECURRENCES)} generators equal Python's integers, also after a long skip")


def _is_right(name: str) -> bool:
    generator = rng.lcg(name, seed=_SEED)
    exact = _RECURRENCES[name]
    return all(generator.skip(n).outputs(_N_OUTPUTS).tolist() == exact.outputs(n) for n in (0, _FAR))
