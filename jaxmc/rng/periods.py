"""How soon a linear congruential generator repeats."""

import dataclasses
import functools
import itertools
import math

from jaxmc._core import checks
from jaxmc.rng.affine import Rule, read_rule

# No odd composite below 3e23 is a strong probable prime to all of these bases.
_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
# Each step towards its cycle gains a state one more factor of the modulus.
_LONGEST_TAIL = 64
_LARGEST_LISTED = 2**20


@dataclasses.dataclass(frozen=True)
class HullDobell:
    """The verdict of `hull_dobell`. It is true when `failures`, the conditions that do not hold, is empty.

    >>> bool(mc.rng.hull_dobell(5, 1, 16))
    True
    """

    failures: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        return "; ".join(self.failures) or "every seed gives the full period"


def hull_dobell(multiplier: int, increment: int, modulus: int) -> HullDobell:
    """Whether a generator visits all `modulus` states, and if not, which condition of the theorem fails.

    >>> print(mc.rng.hull_dobell(3, 1, 16))
    4 divides the modulus but not multiplier - 1 = 2
    """
    a, c, m = read_rule(multiplier, increment, modulus)
    failures = []
    if (shared := math.gcd(c, m)) > 1:
        failures.append(f"the increment and the modulus share the factor {shared}")
    divisors = {prime: f"the prime {prime}" for prime in _prime_factors(m)}
    if m % 4 == 0:
        divisors[4] = "4"
    for divisor, name in divisors.items():
        if (a - 1) % divisor:
            failures.append(f"{name} divides the modulus but not multiplier - 1 = {a - 1}")
    return HullDobell(tuple(failures))


def cycles(multiplier: int, increment: int, modulus: int) -> list[list[int]]:
    """Every cycle of a small generator, each from its least state. States that only lead into one are left out.

    >>> mc.rng.cycles(2, 0, 7)
    [[0], [1, 2, 4], [3, 6, 5]]
    """
    rule = read_rule(multiplier, increment, checks.count("modulus", modulus, minimum=2, maximum=_LARGEST_LISTED))
    settle = rule.power(_LONGEST_TAIL)
    unseen = {settle(state) for state in range(rule.modulus)}
    found: list[list[int]] = []
    for state in sorted(unseen):
        if state in unseen:
            found.append([])
        while state in unseen:
            unseen.remove(state)
            found[-1].append(state)
            state = rule(state)
    return found


def period_from(rule: Rule, state: int) -> int:
    """The length of the cycle that `state` is on, or falls into."""
    state = rule.power(_LONGEST_TAIL)(state)
    # The invertible affine maps form a group whose order divides this, so every period does too.
    primes = _prime_factors(rule.modulus)
    period = rule.modulus**2 * math.prod(p - 1 for p in primes)
    for prime in {*primes, *(q for p in primes for q in _prime_factors(p - 1))}:
        while period % prime == 0 and rule.power(period // prime)(state) == state:
            period //= prime
    return period


@functools.lru_cache(maxsize=256)
def longest_period(rule: Rule) -> int:
    """A bound for any seed: an affine map that returns 0 and 1 returns every state."""
    return math.lcm(period_from(rule, 0), period_from(rule, 1))


@functools.lru_cache(maxsize=256)
def _prime_factors(n: int) -> tuple[int, ...]:
    if n == 1:
        return ()
    divisor = next((p for p in _SMALL_PRIMES if n % p == 0), None)
    if divisor == n or (divisor is None and _is_prime(n)):
        return (n,)
    divisor = divisor or _find_divisor(n)
    return tuple(sorted({*_prime_factors(divisor), *_prime_factors(n // divisor)}))


def _is_prime(n: int) -> bool:
    """Miller and Rabin's test, for `n` with no small factor."""
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos

    def passes(base: int) -> bool:
        squares = [pow(base, odd << i, n) for i in range(twos)]
        return squares[0] == 1 or n - 1 in squares

    return all(map(passes, _SMALL_PRIMES))


def _find_divisor(n: int) -> int:
    """Pollard's rho, for a composite `n`."""

    def search(shift: int) -> int:
        def step(x: int) -> int:
            return (x * x + shift) % n

        slow = fast = 2
        divisor = 1
        while divisor == 1:
            slow = step(slow)
            fast = step(step(fast))
            divisor = math.gcd(slow - fast, n)
        return divisor

    return next(divisor for divisor in map(search, itertools.count(1)) if divisor != n)
