import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxmc import rng
from jaxmc.rng import affine, limbs
from jaxmc.rng.filling import BLOCK
from tests.helpers import jit_once

# Printed by glibc 2.36, libstdc++ 12, GSL 2.7.1 and OpenJDK 17 for seed 12345: outputs 1 to 3, and 10,000.
KNOWN = {
    "glibc": [1406932606, 654583775, 1449466924, 1387838121],
    "numerical-recipes": [87628868, 71072467, 2332836374, 2793649609],
    "java": [1553932502, -2090749135, -287790814, -776167662],
    "rand48": [483889296, 1973930609, 444188209, 1293192151],
    "minstd0": [207482415, 1790989824, 2035175616, 710614072],
    "minstd": [595905495, 1558181227, 1498755989, 495119400],
    "randu": [809078955, 559395329, 369628675, 2088364409],
    "mmix": [2021368500568277588, 4895494634720187923, 16336879138292273062, 824649448599786953],
}
# Their second outputs for awkward seeds.
SEEDED = "glibc", "rand48", "minstd0", "minstd", "randu", "java"
SECOND = {
    0: (377401575, 1610402240, 282475249, 182605794, 393225, -723955400),
    -1: (288979989, 97305740, 847425747, 547817382, 2147090423, 1887904451),
    -12345: (11797789, 1246873872, 1486394819, 1319725596, 1588088319, 115215466),
    2**31 - 1: (288979989, 1171047564, 282475249, 182605794, 2147090423, -398548285),
    2**31: (1406932606, 536660416, 282475249, 182605794, 0, -811282120),
    2**32: (377401575, 1610402240, 564950498, 365211588, 0, -898608840),
    2**32 + 5: (554244747, 585950151, 1977326743, 1278240558, 1966125, 583846744),
    2**62 + 12345: (654583775, 1973930609, 2073465073, 1740787021, 559395329, -2090749135),
    -(2**63): (377401575, 1610402240, 564950498, 365211588, 0, -723955400),
}
N = 10_000
LARGEST_PRIME = 2**64 - 59
HARD = {"multiplier": 2**64 - 2**33 - 77, "increment": 2**63 + 9, "modulus": LARGEST_PRIME}
MODULI = st.integers(2, 2**64) | st.builds(lambda k, d: min(2**k + d, 2**64), st.integers(2, 64), st.integers(-2, 2))


def loop(generator, n, state=None):
    state, states = int(generator.state) if state is None else state, []
    for _ in range(n):
        state = (generator.multiplier * state + generator.increment) % generator.modulus
        states.append(state)
    return states


def closed_form(generator, n):
    a, c, m = generator.multiplier, generator.increment, generator.modulus
    return (pow(a, n, m) * int(generator.state) + c * ((pow(a, n, m * (a - 1)) - 1) // (a - 1))) % m


@pytest.mark.parametrize("name", KNOWN)
def test_outputs_of_the_originals(name):
    outputs = rng.lcg(name, seed=12345).outputs(N).tolist()
    assert [*outputs[:3], outputs[-1]] == KNOWN[name]


@pytest.mark.filterwarnings("ignore::jaxmc.rng.PeriodWarning")
@pytest.mark.parametrize("seed", SECOND)
def test_seeding_of_the_originals(seed):
    for each in seed, seed + 2**64:
        assert tuple(rng.lcg(name, seed=each).outputs(N).tolist()[1] for name in SEEDED) == SECOND[seed]


def test_traced_seeds():
    def start(seed):
        return [rng.lcg(name, seed=seed).state for name in KNOWN] + [rng.lcg(**HARD, seed=seed).state]

    for dtype in np.int32, np.int64:
        seeds = [seed for seed in SECOND if np.iinfo(dtype).min <= seed <= np.iinfo(dtype).max]
        with jax.enable_x64(dtype is np.int64):
            states = jit_once(jax.vmap(start))(np.array(seeds, dtype))
        assert np.transpose([np.asarray(x, np.uint64) for x in states]).tolist() == [
            [int(x) for x in start(seed)] for seed in seeds
        ]


@settings(max_examples=300)
@given(MODULI, st.integers(0, 2**64), st.integers(0, 2**64), st.integers(0, 2**64))
@example(2**64 - 1, 2**64 - 2, 2**64 - 2, 2**64 - 2)
@example(2**32 - 1, 2**32 - 2, 2**32 - 2, 2**32 - 2)
def test_arithmetic_equals_pythons(m, a, c, x):
    rule, states = affine.read_rule(a, c, m), [x % m, m - 1, 0]
    words = tuple(np.array([limbs.split(state, rule.n_limbs) for state in states]).T)
    assert limbs.present(affine.apply(rule, words)).tolist() == [(a * state + c) % m for state in states]
    for state, fraction in zip(states, limbs.present(affine.midpoint(m, words)).tolist(), strict=True):
        assert 0 <= (2 * state + 1) * 2**63 // m - fraction <= 2


@pytest.mark.parametrize("rule", [HARD, {"multiplier": 2**32 - 7, "increment": 5, "modulus": 2**32 - 5}])
def test_any_modulus_under_jit_and_vmap(rule):
    def run(seed, count):
        return rng.lcg(**rule, seed=seed).skip(count).states(3)

    seeds, counts = np.int32([1, -5]), np.uint32([0, 2**32 - 1])
    for seed, count, states in zip(seeds, counts, jit_once(jax.vmap(run))(seeds, counts).tolist(), strict=True):
        generator = rng.lcg(**rule, seed=seed)
        assert states == loop(generator, 3, closed_form(generator, int(count)))


@pytest.mark.filterwarnings("ignore::jaxmc.rng.PeriodWarning")
@given(st.integers(0, 2**64), st.integers(0, 2**70))
def test_jumps(seed, n):
    generator = rng.lcg(**HARD, seed=seed)
    assert int(generator.skip(n).state) == closed_form(generator, n)


def test_a_long_sequence_is_filled_in_blocks():
    generator, n = rng.lcg("java", seed=42), 2 * BLOCK + 5
    states = np.asarray(generator.states(n))
    assert states[0] == loop(generator, 1)[0]
    np.testing.assert_array_equal(states[1:], (states[:-1] * np.uint64(generator.multiplier) + np.uint64(11)) % 2**48)


def test_a_million_pieces_are_consecutive():
    generator = rng.lcg("mmix")
    pieces = generator.split(10**6, length=10**12)
    assert [int(np.asarray(pieces.state)[k]) for k in (0, 1, 999_999)] == [
        closed_form(generator, k * 10**12) for k in (0, 1, 999_999)
    ]
    assert pieces.capacity == 10**12
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        pieces.states(1)


def test_points_beyond_32_bits():
    generator = rng.lcg("mmix")
    high, low = jit_once(lambda g, k: g._section(k, 3)._bits(k, 1, 3))(generator, np.uint32(5))
    assert int(high) * 2**32 + int(low) == closed_form(generator, (5 * 2**32 + 5) * 3 + 2)


def test_more_than_the_period_is_said():
    assert [rng.lcg("randu", seed=seed).capacity for seed in (1, 2**20)] == [2**29, 2**9]
    short = rng.lcg("randu", seed=2**20)
    for ask in short.outputs, short.skip:
        with pytest.warns(rng.PeriodWarning, match="has 512 numbers"):
            ask(N)
    with pytest.raises(ValueError, match="n_pieces asks for 513 numbers"):
        short.split(3, length=171)


def test_floats_equal_pythons_division():
    for generator in rng.lcg("minstd0"), rng.lcg("mmix"):
        states, m = loop(generator, N), generator.modulus
        assert generator.floats(N).tolist() == [i / m for i in states]
        assert generator.floats(N, "i/(m-1)").tolist() == [i / (m - 1) for i in states]
    assert rng.lcg("java", seed=12345).floats(2, "nextDouble").tolist() == [0.3618031071604718, 0.932993485288541]
    assert rng.lcg("rand48", seed=12345).floats(4)[0] == 0.22532851279629895  # drand48


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rng.lcg("jav"), "did you mean 'java'"),
        (lambda: rng.lcg("java", modulus=7), "drop it or them"),
        (lambda: rng.lcg(multiplier=3), "modulus is missing"),
        (lambda: rng.lcg(multiplier=3, modulus=2**64 + 1), "modulus is 18446744073709551617"),
        (lambda: rng.lcg("java", seed=1.5), "seed is 1.5"),
        (lambda: rng.lcg("java").skip(-1), "n is -1"),
        (lambda: rng.lcg("glibc").floats(1, "nextDouble"), "for the java generator"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
