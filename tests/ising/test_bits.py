import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.ising.packed import bits

LANES = np.arange(32, dtype=np.uint32)
SCHEMES = {
    "stratified": (bits.spell_stratified, bits.draw_stratified, bits.STRATIFIED_WORDS),
    "stretched": (bits.spell_stratified, lambda words, *rest: bits.draw_stratified(bits.stretch(*words), *rest), 2),
    "separate": (bits.spell_separate, bits.draw_separate, bits.SEPARATE_WORDS),
}
count_lanes = jax.jit(lambda words: bits.in_chain_order(bits.count_lanes(words, 3)))


def random_words(seed, *shape):
    return np.random.default_rng(seed).integers(0, 2**32, shape, np.uint32)


def draw(scheme, probability, words):
    """Booleans of shape (words, lanes)."""
    spell, sample, _ = SCHEMES[scheme]
    drawn = np.asarray(jax.jit(sample, static_argnums=2)(list(words), [jax.jit(spell)(np.float32(probability))], first))
    return (drawn[:, None] >> LANES & 1).astype(bool)


def first(classes):
    return classes[0]


@given(st.integers(0, 2**32), st.sampled_from([0, 2**32 - 1, 0x80000001]))
def test_lane_counts_match_numpy_even_when_every_counter_is_full(seed, always):
    words = random_words(seed, 2, 2500, 3) | np.uint32(always)
    counts = (words[:, :, None] >> bits.CHAIN_LANES[:, None] & 1).sum(1)
    np.testing.assert_array_equal(count_lanes(words.reshape(2, -1)), counts)


@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 8))
def test_at_least_counts_set_words(seed, n_words, most):
    words = random_words(seed, n_words, 4)
    counts = (words[..., None] >> LANES & 1).sum(0)
    levels = bits.at_least(list(words), most)
    assert len(levels) == min(n_words, most)
    for number, level in enumerate(levels, 1):
        np.testing.assert_array_equal(level[:, None] >> LANES & 1, counts >= number)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("probability", [0.0009, 0.0294, 0.16, 15 / 16])
def test_every_lane_has_its_probability_and_their_sum_is_binomial(scheme, probability):
    drawn = draw(scheme, probability, random_words(1, SCHEMES[scheme][2], 2**18))
    variance = probability * (1 - probability)
    assert np.abs(drawn.mean(0) - probability).max() < 4.5 * np.sqrt(variance / len(drawn))
    # One shared word would make the ratio 2 at the first probability. Its standard error is about 0.3%.
    for n_chains in (4, 32):
        chains = drawn[:, bits.CHAIN_LANES[:n_chains]]
        ratio = chains.sum(1).var() / chains.var(0).sum()
        assert 0.95 < ratio < 1.02


@pytest.mark.parametrize(("scheme", "n_planes"), [("stratified", 5), ("separate", 9)])
def test_a_probability_of_two_to_the_minus_32_is_resolved(scheme, n_planes):
    # With every plane tied, the rest of the uniform number is a word, which must be below 2^n_planes.
    words = np.full((SCHEMES[scheme][2], 2**18), 2**32 - 1, np.uint32)
    words[n_planes:] = np.arange(2**18)
    assert draw(scheme, 2.0**-32, words).any(1).sum() == 2**n_planes
    assert not draw(scheme, 0.0, words).any()


def test_sites_of_one_lattice_that_tie_get_separate_words():
    words = random_words(2, bits.SEPARATE_WORDS, 2**18)
    words[:9] = 0b1010001
    tied = draw("separate", 2.0**-10, words)[:, [0, 4, 6]]
    np.testing.assert_allclose(np.cov(tied.T), np.eye(3) / 4, atol=4 * 0.25 / 2**9)


def test_stretched_words_give_any_two_lanes_ten_independent_bits():
    # Each output bit is a sum of input bits modulo 2, so they are independent if no sum of them vanishes.
    one_bit, none = np.uint32(1) << LANES, np.zeros(32, np.uint32)
    *planes, _ = bits.stretch(np.concatenate([one_bit, none]), np.concatenate([none, one_bit]))
    inputs = (np.array(planes)[:, None] >> LANES[:, None] & 1).swapaxes(0, 1).astype(int)
    subsets = np.arange(1, 2**10)[:, None] >> np.arange(10) & 1
    for one, other in zip(*np.triu_indices(32, 1), strict=True):
        assert (subsets @ np.concatenate([inputs[one], inputs[other]]) % 2).any(1).all(), (one, other)
