"""Where the points come from: which ones each share evaluates at each step."""

import dataclasses
import functools
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, default_float, static, struct
from jaxmc.engine.draws.job import Training
from jaxmc.engine.runtime.fitting import power_of_two_within
from jaxmc.engine.runtime.options import Options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.integration.integrand import Axis, Integrand
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.halton import Halton
from jaxmc.rng.quasi import QuasiRandom, make_seeds
from jaxmc.rng.sobol import N_BITS, Sobol, reverse_bits, reversed_digits, reversed_directions, scramble
from jaxmc.rng.source import SECTION, KeySource, Source

N_SHARES = 32
# A batch is a matrix. Its few rows are summed by hand, so that every loop runs along the columns.
N_ROWS = 8
_MOST_COLUMNS = 512


@struct
class Batch:
    """Values of shape (..., N_ROWS, n_columns). Those whose `order` is below `n_live` count."""

    values: PyTree
    order: jax.Array
    n_live: jax.Array


@struct
class Design:
    """The points of a run. A subclass defines `draw`.

    Attributes:
        n_full: The batches that count whole; one more counts in part.
        n_rest: The points that count in that one.
        n_columns: The width of a batch, a power of two.
    """

    n_full: Any
    n_rest: Any
    n_columns: int = static()

    # If not, only whole shares are independent, and the error comes from their scatter.
    independent: ClassVar[bool] = False

    def draw(self, integrand: Integrand, share: jax.Array, step: jax.Array) -> Batch:
        raise NotImplementedError

    def flags(self) -> Any:
        """Flag bits for every result."""
        return 0

    @property
    def size(self) -> int:
        return N_ROWS * self.n_columns

    def slots(self) -> jax.Array:
        return jnp.arange(self.size, dtype=np.uint32).reshape(N_ROWS, self.n_columns)

    def count_live(self, batch: jax.Array) -> jax.Array:
        n_partial = jnp.where(batch == self.n_full, self.n_rest, np.uint32(0))
        return jnp.where(batch < self.n_full, np.uint32(self.size), n_partial)


@dataclasses.dataclass(frozen=True)
class Batching:
    """A design, the steps that each share takes, the first step after which it may stop, and its training."""

    design: Design
    n_steps: int
    first_check: int = 1
    training: Training | None = None


@struct
class Plain(Design):
    """The rows of a source in their order, dealt out to the shares a batch at a time."""

    source: Source
    long: bool = static()

    independent = True

    def draw(self, integrand: Integrand, share: jax.Array, step: jax.Array) -> Batch:
        batch = step * N_SHARES + share
        values = integrand.at_rows(*self.rows(batch, integrand.n_dimensions))
        return Batch(values, self.slots(), self.count_live(batch))

    def rows(self, batch: jax.Array, n_draws: int) -> tuple[Source, jax.Array]:
        source = self.source._section(batch // (SECTION // self.size), n_draws) if self.long else self.source
        return source, batch * self.size + self.slots()


@struct
class Scrambled(Design):
    """One scrambling of a sequence for each share. The last axis of its seeds runs over shares.

    Attributes:
        fixed_digits: Halton's `n_digits` as part of the program, which spares an accelerator a loop of unknown length.
    """

    sequence: QuasiRandom
    fixed_digits: int | None = static(default=None)

    def draw(self, integrand: Integrand, share: jax.Array, step: jax.Array) -> Batch:
        sequence = dataclasses.replace(self.sequence, seeds=self.sequence.seeds[..., share])
        if isinstance(sequence, Halton) and self.fixed_digits is not None:
            sequence = dataclasses.replace(sequence, n_digits=np.int32(self.fixed_digits))
        # Neighbouring points have the same low bits. Mixing the columns keeps the largest values from sharing one.
        rows = step * N_ROWS + jnp.arange(N_ROWS, dtype=np.uint32)
        mixing = (rows * np.uint32(0x9E3779B9) >> 16) & (self.n_columns - 1)
        starts = rows * self.n_columns + mixing
        index = starts[:, None] ^ jnp.arange(self.n_columns, dtype=np.uint32)[None]
        if integrand.draws:
            values = integrand.at_rows(sequence, index)
        else:
            values = integrand.at_coordinates(_COORDINATES[type(sequence)](sequence, starts, index))
        return Batch(values, index & (self.size - 1), self.count_live(step))


def _sobol_coordinates(sequence: Sobol, starts: jax.Array, index: jax.Array) -> Any:
    """The digits of a point are those of its row xor those of its column, so a batch needs only two small tables."""
    directions = reversed_directions(sequence.n_dimensions)[:, :, None]
    of_columns = jnp.asarray(reversed_digits(directions, np.arange(index.shape[1], dtype=np.uint32)))
    gray_codes = starts ^ (starts >> 1)
    bits = (gray_codes[None, None] >> np.arange(N_BITS, dtype=np.uint32)[:, None, None]) & 1
    of_rows = lax.reduce_xor(directions * bits, (0,))

    def coordinate(axis: Axis) -> jax.Array:
        digits = scramble(of_rows[axis, :, None] ^ of_columns[axis, None, :], sequence.seeds[:, axis, None, None])
        return to_uniform(reverse_bits(digits), default_float())

    return coordinate


def _halton_coordinates(sequence: Halton, starts: jax.Array, index: jax.Array) -> Any:
    points = sequence.coordinate(index[None], np.arange(sequence.n_dimensions)[:, None, None], default_float())
    return lambda axis: points[axis]


_COORDINATES: dict[type, Any] = {Sobol: _sobol_coordinates, Halton: _halton_coordinates}
SEQUENCES: dict[str, type[QuasiRandom]] = {"sobol": Sobol, "halton": Halton}


def count_columns(integrand: Integrand, n_points: int, scale: int) -> int:
    """Enough columns for `n_points` in one batch, within what a cache and the cost of the function allow.

    The machine plays no part, so a checkpoint can move to another. `scale` is 1, except for some old checkpoints.
    """
    width = integrand.n_dimensions + 4 * integrand.n_values
    by_cache = max(scale * 2**14 // width, min(16, 2**18 // width), 1)
    by_cost = max(scale * 2**21 // max(integrand.function.operations, 1), 16)
    needed = round_up(divide_up(n_points, N_ROWS))
    allowed = power_of_two_within(min(scale * _MOST_COLUMNS, by_cache, by_cost))
    return min(needed, allowed)


def divide_up(n: int, divisor: int) -> int:
    return -(-n // divisor)


def round_up(n: int) -> int:
    """To a power of two."""
    return 1 << (n - 1).bit_length()


def plan_plain(source: Source, integrand: Integrand, n: int, scale: int) -> Batching:
    source._check_capacity("n", n, integrand.n_dimensions)
    n_columns = count_columns(integrand, divide_up(n, N_SHARES), scale)
    size = N_ROWS * n_columns
    checks.count("n", n, maximum=size * (2**32 - N_SHARES))
    n_full, n_rest = map(np.uint32, divmod(n, size))
    return Batching(Plain(n_full, n_rest, n_columns, source, n > SECTION), divide_up(n, size * N_SHARES))


def plan_scrambled(
    method: str, source: KeySource, integrand: Integrand, n: int, scale: int, options: Options
) -> Batching:
    kind = SEQUENCES[method]
    if integrand.n_dimensions > kind.MOST_DIMENSIONS:
        raise ValueError(
            f"method is {method!r}, which has {kind.MOST_DIMENSIONS:,} dimensions, not {integrand.n_dimensions:,}; "
            "use 'plain'"
        )
    checks.count("n", n, maximum=N_SHARES * min(kind.LENGTH, 2**31))
    n_each = divide_up(n, N_SHARES)
    seeds = make_seeds(source.stream, np.arange(N_SHARES, dtype=np.uint32), kind.N_SEEDS, integrand.n_dimensions)
    n_digits = (n_each - 1).bit_length()
    build: Any = kind if kind is Sobol else functools.partial(Halton, n_digits=np.int32(n_digits))
    fixes_digits = kind is Halton and not Workers.find(options.devices, traced=False).on_cpu
    n_columns = count_columns(integrand, n_each, scale)
    n_full, n_rest = map(np.uint32, divmod(n_each, N_ROWS * n_columns))
    design = Scrambled(
        n_full, n_rest, n_columns, build(seeds, integrand.n_dimensions), n_digits if fixes_digits else None
    )
    return Batching(design, divide_up(n_each, design.size))


def balance(n: int, options: Options) -> int:
    """The power of two that Sobol points need. A cap is rounded down, and a count up."""
    if options.tolerance:
        return max(power_of_two_within(n), N_SHARES)
    balanced = max(round_up(n), N_SHARES)
    if balanced != n:
        message = f"n is {n:,}, but Sobol points need a power of two of at least {N_SHARES}; using {balanced:,}"
        warnings.warn(message, stacklevel=4)
    return balanced
