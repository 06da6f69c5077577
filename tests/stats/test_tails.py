import numpy as np
import pytest

from jaxmc.stats.tails import ENOUGH_POOLS, Tail

N = 8192
U = np.random.default_rng(0).random((200, N))


def judge(values):
    """The fraction of runs flagged, with pools sized by their peaks and by their summed squares."""
    squares = ((values - values.mean(1, keepdims=True)) ** 2).reshape(len(values), ENOUGH_POOLS, -1)
    whole = np.sqrt(squares.sum((1, 2)))
    tails = [Tail.of(np.sqrt(sizes), np.full(len(values), N)) for sizes in (squares.max(-1), squares.sum(-1))]
    return np.array([tail.is_heavy(whole).mean() for tail in tails])


@pytest.mark.parametrize("values", [U, -np.log(U), U**-0.25, 1.0 * (U < 100 / N)], ids=range(4))
def test_light_tails_and_common_events_pass(values):
    assert np.all(judge(values) < 0.02)


@pytest.mark.parametrize("values", [U**-0.8, np.tan(np.pi * U), 1.0 * (U < 8 / N)], ids=range(3))
def test_infinite_variances_and_rare_events_are_flagged(values):
    assert np.all(judge(values) > 0.9)


def test_the_index_is_that_of_a_power_law():
    # From 90 pools, Hill's estimate has a relative error of 1 / sqrt(90), and the mean of 200 runs one of 0.0075.
    assert Tail.of(U**-0.4, np.full(len(U), N)).index.mean() == pytest.approx(0.4, rel=4 * 0.0075)


def test_a_rare_payoff_is_not_steep_for_rising_from_zero():
    rng = np.random.default_rng(1)
    payoffs = (rng.random(U.shape) < 150 / N) * rng.exponential(size=U.shape)
    deviations = abs(payoffs - payoffs.mean(-1, keepdims=True))
    tail = Tail.of(deviations.reshape(len(U), ENOUGH_POOLS, -1).max(-1), np.full(len(U), N))
    assert tail.is_heavy(np.sqrt((deviations**2).sum(-1))).mean() < 0.02
