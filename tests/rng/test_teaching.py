import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc import rng
from jaxmc.rng.affine import read_rule
from jaxmc.rng.periods import longest_period, period_from


def walk_to_cycle(a, c, m, x):
    seen = []
    while x not in seen:
        seen.append(x)
        x = (a * x + c) % m
    return seen[seen.index(x) :]


@settings(max_examples=150)
@given(st.integers(0, 50), st.integers(0, 50), st.integers(2, 50))
def test_periods_cycles_and_the_theorem_agree_with_walking(a, c, m):
    walked, rule = [walk_to_cycle(a, c, m, x) for x in range(m)], read_rule(a, c, m)
    assert [period_from(rule, x) for x in range(m)] == [len(cycle) for cycle in walked]
    assert longest_period(rule) >= max(map(len, walked))
    assert bool(rng.hull_dobell(a, c, m)) == (len(walked[0]) == m)
    assert rng.cycles(a, c, m) == [cycle for x, cycle in enumerate(walked) if cycle[0] == x == min(cycle)]


def test_the_failing_condition_is_named():
    assert rng.hull_dobell(5, 2, 16).failures == ("the increment and the modulus share the factor 2",)
    assert rng.hull_dobell(5, 1, 12).failures == ("the prime 3 divides the modulus but not multiplier - 1 = 4",)
    p, q = 2**32 - 5, 2**32 - 17
    assert f"the prime {q} " in str(rng.hull_dobell(p + 1, 1, p * q))


def test_schrage():
    states = [0, 1, 127773, 2**31 - 2, 1043618065]
    product = jax.jit(lambda x: rng.schrage(16807, x, 2**31 - 1))(np.int32([*states, -4]))
    assert product.tolist() == [*(16807 * x % (2**31 - 1) for x in states), -1]
    with pytest.raises(ValueError, match="r < q"):
        rng.schrage(1103515245, 1, 2**31 - 1)


def test_ran2_equals_gsl():
    last = {12345: 1819901241, 0: 1701364455, 2147483399: 16726034, 2147483563: 1626995341, 2**32 - 1: 593666419}
    assert {seed: rng.ran2(seed, n=10_000).tolist()[-1] for seed in last} == last


def test_middle_square_pads_and_collapses():
    assert rng.middle_square(675248, n=2, n_digits=6) == [959861, 333139]
    with pytest.warns(rng.PeriodWarning, match="first 4 numbers are new"):
        assert rng.middle_square(2100, n=5) == [4100, 8100, 6100, 2100, 4100]


def test_each_check_finds_its_own_fault():
    good = np.random.default_rng(0).integers(0, 2**32, 30_000)
    skewed, sticky = np.where(np.arange(30_000) % 10, good, good // 2), good.copy()
    sticky[1::20] = sticky[::20]
    assert rng.examine(good, modulus=2**32).passed
    assert "uniformity" in rng.examine(skewed, modulus=2**32).failed
    assert "serial_correlation" in rng.examine(sticky, modulus=2**32).failed
    periodic = rng.examine(good & ~1 | (np.arange(30_000) % 7 == 0), modulus=2**32)
    assert (periodic.failed, periodic.checks["low_bit_period"].statistic) == (("low_bit_period",), 7)
    with pytest.raises(ValueError, match="modulus is missing"):
        rng.examine(good)


def test_the_plot_shows_fifteen_planes():
    def heights(name):
        return mc.plot.triples(rng.lcg(name).floats(10_000)).lines[0].get_ydata()

    assert np.unique(heights("randu")).tolist() == list(range(-5, 10))
    assert len(np.unique(heights("minstd0").round(2))) > 500
