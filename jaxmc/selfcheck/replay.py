"""The generator and the square lattice's Metropolis sweep in plain NumPy, a spin at a time.

It is a second opinion, so it shares no code and no constant with what it checks.
"""

from typing import Any, NamedTuple

import numpy as np

Words = tuple[np.ndarray, np.ndarray]
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_LANES = np.array([int(f"{chain:05b}"[::-1], 2) for chain in range(32)])[:, None, None]
# Over 250 roundings of a float32. No right device's exponential is further off.
_TOO_CLOSE = 3e-5


class Replayed(NamedTuple):
    """The spins of 32 chains, and for each whether no rounding of a probability could have changed them."""

    spins: np.ndarray
    is_certain: np.ndarray


def threefry(key: Any, x0: Any, x1: Any, n_rounds: int) -> Words:
    words: list[np.ndarray] = [np.array(word, np.uint32, ndmin=1) for word in (*key, x0, x1)]
    k0, k1, a, b = words
    keys = [k0, k1, k0 ^ k1 ^ 0x1BD11BDA]
    a = a + k0
    b = b + k1
    for done in range(n_rounds):
        group, place = divmod(done, 4)
        turn = _ROTATIONS[group % 2][place]
        a = a + b
        b = a ^ (b << turn | b >> 32 - turn)
        if place == 3:
            a = a + keys[(group + 1) % 3]
            b = b + keys[(group + 2) % 3] + group + 1
    return a, b


def stream_of(seed: int) -> Words:
    return threefry(divmod(seed, 2**32), 0x6A61786D, 0x736F7572, 20)


def sweep_from_cold(seed: int, side: int, temperature: float, n_sweeps: int, unit: int) -> Replayed:
    """Chains ``32 * unit`` and on of `ising.simulate`, with a coupling of 1 and no field."""
    stream = stream_of(seed)
    for label in np.array([temperature, 1, 0], np.float32).view(np.uint32):
        stream = threefry(stream, label, 0, 20)
    rows, columns = np.indices((side, side))
    colours = (rows + columns) % 2
    addresses = (colours * side**2 + rows * side + columns) // 2

    spins = np.ones((32, side, side), np.int8)
    is_certain = np.ones(32, bool)
    for sweep in range(n_sweeps):
        uniforms = _uniforms(threefry(stream, sweep, 0, 20), unit, addresses)
        for colour in (0, 1):
            neighbours = sum(np.roll(spins, way, axis) for way in (1, -1) for axis in (1, 2))
            rise = np.maximum(2.0 * spins * neighbours, 0)
            chance = 15 / 16 * np.exp(-rise / temperature)
            is_tried = colours == colour
            is_close = is_tried & (rise > 0) & (abs(uniforms - chance) < _TOO_CLOSE * chance)
            is_certain &= ~is_close.any((1, 2))
            spins = np.where(is_tried & (uniforms < chance), -spins, spins)
    return Replayed(spins, is_certain)


def _uniforms(stream: Words, unit: int, addresses: np.ndarray) -> np.ndarray:
    """Two words a site give each chain 37 bits: five of the first, inverted by a bit of the second, and then all of
    the second, turned by its lane."""
    own, shared = (word.astype(np.int64) for word in threefry(stream, unit, addresses, 13))
    coin = shared >> _LANES % 16
    head = sum((~(own >> (_LANES - back) % 32 ^ coin) & 1) << digit for digit, back in enumerate((0, 1, 4, 9, 11)))
    turn, rest = np.divmod(shared, 2**27)
    middle = (_LANES - turn) % 32
    return head / 2**5 + middle / 2**10 + rest / 2**37
