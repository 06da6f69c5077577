"""Four classroom tests of a generator. Passing them is necessary, and far from enough."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.points import Points, Tabular
from jaxmc.rng.congruential import Lcg
from jaxmc.rng.source import open_source

N_EXAMINED = 300_000
FEWEST_EXAMINED = 3000
# A sound generator fails one of the three statistical tests once in 3,300 runs.
_LEVEL = 1e-4
_PER_CELL = 20


class Check(NamedTuple):
    """One test. For the low bit, `statistic` is its period, or infinity, and there is no p-value."""

    statistic: float
    p_value: float | None
    passed: bool


@dataclasses.dataclass(frozen=True)
class Examination(Tabular):
    """The result of `examine`.

    Attributes:
        checks: For each test by name, its `statistic`, its two-sided `p_value`, and whether it `passed`.
        uniforms: The numbers tested, for `jaxmc.plot.triples`.

    >>> list(mc.rng.examine(jax.random.key(0), n=3000).checks)
    ['uniformity', 'serial_correlation', 'low_bit_period', 'triples']
    """

    checks: dict[str, Check]
    uniforms: np.ndarray = dataclasses.field(repr=False)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the tests that failed."""
        return tuple(name for name, check in self.checks.items() if not check.passed)

    @property
    def passed(self) -> bool:
        return not self.failed

    def _points(self) -> Points:
        statistics, p_values, passed = zip(*self.checks.values(), strict=True)
        numbers = {"statistic": np.array(statistics, float), "p_value": np.array(p_values, float)}
        return Points((len(passed),), {"test": np.array(list(self.checks)), **numbers, "passed": np.array(passed)})


def examine(source: Any, *, n: int | None = None, modulus: int | None = None) -> Examination:
    """Test uniformity, the correlation of neighbours, the period of the lowest output bit, and triples in a cube.

    Args:
        source: An `Lcg`, a JAX key, or, with `modulus`, the integers that any generator gave.
        n: How many numbers to test; by default 300,000, or all the integers.
        modulus: What the integers are divided by to lie in [0, 1).

    >>> mc.rng.examine(mc.rng.lcg("randu")).failed
    ('low_bit_period', 'triples')
    """
    n = None if n is None else checks.count("n", n, minimum=FEWEST_EXAMINED, maximum=10**8)
    if modulus is not None:
        integers = _read_integers(source, checks.count("modulus", modulus, minimum=2, maximum=2**64))[:n]
        uniforms = integers / float(modulus)
    elif isinstance(source, Lcg):
        integers = np.asarray(source.outputs(n or N_EXAMINED))
        uniforms = source.floats(n or N_EXAMINED)
    elif isinstance(source, list) or np.size(source) > 4:
        raise ValueError("modulus is missing; give the number that brings these integers into [0, 1)")
    else:
        high, _ = open_source(source)._bits(jnp.arange(n or N_EXAMINED, dtype=np.uint32), 0, 1)
        integers = np.asarray(high)
        uniforms = integers / 2**32
    outcomes = {
        "uniformity": _fill_cells(uniforms, 1, 128),
        "serial_correlation": _correlate_neighbours(uniforms),
        "low_bit_period": _find_period((integers & 1).astype(np.uint8).tobytes()),
        "triples": _fill_cells(uniforms, 3, 64),
    }
    return Examination(outcomes, uniforms)


def count_cells(uniforms: np.ndarray, n_dimensions: int, side: int) -> np.ndarray:
    """A histogram of consecutive, non-overlapping tuples."""
    tuples = uniforms[: len(uniforms) // n_dimensions * n_dimensions].reshape(-1, n_dimensions)
    cells = np.minimum((tuples * side).astype(int), side - 1)
    shape = (side,) * n_dimensions
    return np.bincount(np.ravel_multi_index(tuple(cells.T), shape), minlength=math.prod(shape)).reshape(shape)


def _read_integers(source: Any, modulus: int) -> np.ndarray:
    # NumPy would read a list with both small and 64-bit integers as floats.
    whole = isinstance(source, list) and all(isinstance(x, int) and 0 <= x < 2**64 for x in source)
    integers = np.asarray(source, np.uint64 if whole else None)
    if integers.ndim != 1 or len(integers) < FEWEST_EXAMINED or integers.dtype.kind not in "iu":
        found = f"shape {integers.shape} and type {integers.dtype}"
        raise ValueError(f"source has {found}; give a sequence of at least {FEWEST_EXAMINED:,} integers")
    fix = f"integers from 0 to {modulus - 1}"
    checks.require("source", integers, lambda x: (x >= 0) & (x < modulus), fix)
    return integers


def _judge(statistic: float, below: float, above: float) -> Check:
    p_value = min(2 * float(min(below, above)), 1.0)
    return Check(float(statistic), p_value, p_value >= _LEVEL)


def _fill_cells(uniforms: np.ndarray, n_dimensions: int, longest_side: int) -> Check:
    """Chi-squared per degree of freedom. Counts that are too even fail as well."""
    from scipy import special

    side = min(int((len(uniforms) / n_dimensions / _PER_CELL) ** (1 / n_dimensions)), longest_side)
    counts = count_cells(uniforms, n_dimensions, side)
    chi_squared = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    dof = counts.size - 1
    return _judge(chi_squared / dof, special.chdtr(dof, chi_squared), special.chdtrc(dof, chi_squared))


def _correlate_neighbours(uniforms: np.ndarray) -> Check:
    centred = uniforms - 0.5
    correlation = 12 * np.mean(centred[:-1] * centred[1:])
    tail = math.erfc(abs(correlation) * math.sqrt((len(uniforms) - 1) / 2)) / 2
    return _judge(correlation, tail, tail)


def _find_period(bits: bytes) -> Check:
    """The least shift at which the second half recurs; the first half may hold a lead-in."""
    backwards = bits[::-1]
    period = backwards.find(backwards[: len(bits) // 2], 1)
    return Check(math.inf if period < 0 else period, None, period < 0)
