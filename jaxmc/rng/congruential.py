"""Linear congruential generators, bit for bit."""

import dataclasses
import warnings
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import is_traced, static, struct
from jaxmc.rng import affine, limbs
from jaxmc.rng.affine import Rule
from jaxmc.rng.filling import BLOCK, fill_in_blocks, is_worth_blocks
from jaxmc.rng.limbs import Limbs
from jaxmc.rng.periods import longest_period, period_from
from jaxmc.rng.presets import PRESETS, Design, reduce
from jaxmc.rng.source import SECTION, Sequential
from jaxmc.rng.stream import read_seed


class PeriodWarning(UserWarning):
    """Warns that more numbers were asked of a generator than it gives before it repeats.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", mc.rng.PeriodWarning)
    ...     mc.rng.lcg(multiplier=2, modulus=7, seed=1).states(4).tolist()
    [2, 4, 1, 2]
    """


@struct
class Lcg(Sequential):
    """A generator at one place in its sequence; `lcg` makes one. Like a key, it is a pytree and never changes.

    Integers come as arrays of 32 bits, or as `Wide` where they need more.

    Attributes:
        capacity: How many numbers it may give: its period, or the length of a piece from `split`. If the seed was
            traced, the longest period of any seed.

    >>> generator = mc.rng.lcg("minstd0", seed=1)
    >>> generator.outputs(2).tolist(), int(generator.skip(10_000).state), generator.capacity
    ([16807, 282475249], 1043618065, 2147483646)
    """

    _state: Limbs
    _design: Design = static()
    capacity: int = static()

    @property
    def multiplier(self) -> int:
        return self._design.rule.multiplier

    @property
    def increment(self) -> int:
        return self._design.rule.increment

    @property
    def modulus(self) -> int:
        return self._design.rule.modulus

    @property
    def state(self) -> Any:
        """The present state. The first number comes from the next one."""
        return limbs.present(self._state)

    def states(self, n: int) -> Any:
        """The next `n` states, computed in parallel."""
        return self._fill(n, limbs.present)

    def outputs(self, n: int) -> Any:
        """What the original's next `n` calls return."""
        return self._fill(n, self._design.output)

    def floats(self, n: int, rule: Literal["i/m", "i/(m-1)", "nextDouble"] = "i/m") -> np.ndarray:
        """The next `n` states i as NumPy float64, rounded exactly as Python's division rounds them.

        These can be 0, and by the second rule 1. "nextDouble" is Java's method, which takes two states a number.
        """
        checks.choice("rule", rule, ("i/m", "i/(m-1)", "nextDouble"))
        if is_traced(self):
            raise TypeError("floats divides in float64 on the host; under jit, use mc.sample.uniform(generator, n)")
        if rule == "nextDouble":
            if self._design.rule != PRESETS["java"].rule:
                raise ValueError("rule is 'nextDouble', which is for the java generator; use 'i/m' or 'i/(m-1)'")
            states = np.asarray(self.states(2 * checks.count("n", n, minimum=0)))
            high = states[::2] >> 22
            low = states[1::2] >> 21
            return ((high << 27) + low) / 2**53
        states = np.asarray(self.states(n))
        divisor = self.modulus if rule == "i/m" else self.modulus - 1
        if self.modulus <= 2**53 or divisor.bit_count() == 1:
            return states / float(divisor)
        return np.array([state / divisor for state in states.tolist()])  # NumPy would round twice.

    def skip(self, n: int | jax.Array) -> "Lcg":
        """The generator `n` steps on, in O(log n). A traced `n` must not be negative."""
        if is_traced(n):
            n_limbs = 2 if jnp.asarray(n).dtype.itemsize == 8 else 1
            count = limbs.from_array(_read_integers("n", n))[:n_limbs]
        else:
            n = checks.count("n", n, minimum=0)
            self._warn_beyond("n", n)
            if n >= 2**64 or is_traced(self):
                return self._advance(n)
            count = limbs.split(n, 2)  # As data, so that a new count does not compile.
        return dataclasses.replace(self, _state=_jump(self._design.rule, self._state, count))

    def split(self, n_pieces: int, *, length: int) -> "Lcg":
        """Generators for consecutive, disjoint pieces of this sequence, along a first axis for `jax.vmap`."""
        n_pieces = checks.count("n_pieces", n_pieces, maximum=SECTION - 1)
        length = checks.count("length", length)
        self._check_capacity("n_pieces", n_pieces, length)
        count = (np.arange(n_pieces, dtype=np.uint32),)
        return Lcg(_jump(self._design.rule.power(length), self._state, count), self._design, length)

    def _advance(self, n: int) -> "Lcg":
        return dataclasses.replace(self, _state=_step(self._design.rule.power(n), self._state))

    def _words(self, n: int) -> jax.Array:
        """The high words of the next `n` numbers."""
        _, high = affine.midpoint(self.modulus, affine.orbit(self._design.rule, self._state, n))
        return high

    def _bits(self, point: jax.Array, draw: int | jax.Array, n_draws: int) -> tuple[jax.Array, jax.Array]:
        """Number ``point * n_draws + draw``, counted from 0: (state + 1/2) / modulus."""
        rule = self._design.rule
        state = self._state
        if isinstance(draw, int):
            state = affine.apply(rule.power(draw + 1), state)
        else:
            state = affine.jump(rule, state, (draw + 1,), n_draws.bit_length())
        if isinstance(point, jax.Array) or np.any(point):
            state = affine.jump(rule.power(n_draws), state, (point,))
        low, high = affine.midpoint(self.modulus, state)
        return high, low

    def _section(self, index: int | jax.Array, n_draws: int) -> "Lcg":
        if isinstance(index, int):
            return self._advance(index * SECTION * n_draws)
        rule = self._design.rule.power(SECTION * n_draws)
        return dataclasses.replace(self, _state=_jump(rule, self._state, (index.astype(np.uint32),)))

    def _check_capacity(self, name: str, n_points: int, n_draws: int) -> None:
        self._require_single()
        if n_points * n_draws > self.capacity:
            raise ValueError(
                f"{name} asks for {n_points * n_draws:,} numbers, but the generator's period, or its piece, has "
                f"{self.capacity:,}; ask for fewer, or use a longer generator"
            )

    def _require_single(self) -> None:
        if shape := self._state[0].shape:
            raise ValueError(f"key holds generators of shape {shape}; use jax.vmap over them")

    def _warn_beyond(self, name: str, n: int) -> None:
        if n > self.capacity:
            message = f"{name} is {n:,}, but the generator's period, or its piece, has {self.capacity:,} numbers"
            warnings.warn(f"{message}; the rest are not new", PeriodWarning, stacklevel=3)

    def _fill(self, n: int, output: Any) -> Any:
        self._require_single()
        n = checks.count("n", n, minimum=0, maximum=SECTION - 1)
        self._warn_beyond("n", n)
        if is_worth_blocks(n, self):
            return fill_in_blocks(_block, (self._design.rule, output), self._state, (n,))
        return _orbit(self._design.rule, self._state, n, output)

    def __repr__(self) -> str:
        known = all(isinstance(limb, jax.Array) for limb in self._state) and not is_traced(self)
        state = np.asarray(self.state) if known else "..."
        return f"Lcg(multiplier={self.multiplier}, increment={self.increment}, modulus={self.modulus}, state={state})"


def lcg(
    name: str | None = None,
    *,
    seed: int | jax.Array = 1,
    multiplier: int | None = None,
    increment: int | None = None,
    modulus: int | None = None,
) -> Lcg:
    """A well-known generator, seeded as its original is, or your own, whose state is ``seed % modulus``.

    Args:
        name: glibc, numerical-recipes, java, rand48, minstd0, minstd, randu or mmix.
        seed: Any whole number, which may be traced.
        multiplier: For your own generator, a in x -> (a x + c) mod m.
        increment: c; by default 0.
        modulus: m, from 2 to 2^64.

    >>> mc.rng.lcg("java", seed=42).outputs(2).tolist()
    [-1170105035, 234785527]
    >>> mc.rng.lcg(multiplier=5, increment=3, modulus=16, seed=7).states(4).tolist()
    [6, 1, 8, 11]
    """
    design = _read_design(name, multiplier, increment, modulus)
    m = design.rule.modulus
    if is_traced(seed):
        wide = limbs.from_array(_read_integers("seed", seed))
        state = design.seeding(m, wide)
        if name is None:
            state = limbs.select(seed < 0, reduce(m, wide, -(2**64)), state)
        return Lcg(state, design, longest_period(design.rule))
    whole = read_seed(seed)
    seed_limbs = limbs.split(whole if name else whole % m, 2)
    # As arrays, because NumPy warns when scalars wrap.
    state = design.seeding(m, tuple(np.array([limb]) for limb in seed_limbs))
    period = period_from(design.rule, int(limbs.present(state)[0]))
    return Lcg(tuple(jnp.asarray(limb[0]) for limb in state), design, period)


def _read_design(name: str | None, multiplier: int | None, increment: int | None, modulus: int | None) -> Design:
    if name is not None:
        if (multiplier, increment, modulus) != (None, None, None):
            raise ValueError(f"name is {name!r}, which fixes the multiplier, increment and modulus; drop it or them")
        return PRESETS[checks.choice("name", name, PRESETS)]
    if multiplier is None or modulus is None:
        missing = "multiplier" if multiplier is None else "modulus"
        raise ValueError(f"{missing} is missing; give a multiplier and a modulus, or one of {', '.join(PRESETS)}")
    return Design(affine.read_rule(multiplier, 0 if increment is None else increment, modulus))


def _read_integers(name: str, value: Any) -> jax.Array:
    if not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(f"{name} has type {value.dtype}; use an integer")
    return value


_step = jax.jit(affine.apply, static_argnums=0)
_jump = jax.jit(affine.jump, static_argnums=0)
_orbit = jax.jit(affine.orbit, static_argnums=(0, 2, 3))


def _block(settings: tuple[Rule, Any], state: Limbs, first: jax.Array) -> Any:
    rule, output = settings
    return affine.orbit(rule, affine.jump(rule, state, (first,)), BLOCK, output)
