import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxmc as mc
from jaxmc.ising import binder_crossing, exact, reweight, simulate
from tests.helpers import assert_beyond, assert_column, assert_within, table_of


@functools.cache
def sampled(seed, shape, temperature, **options):
    return simulate(jax.random.key(seed), shape, temperature, thin=1, **options)


def test_reweighting_matches_enumeration_and_keeps_the_errors_of_the_run():
    run, temperatures = sampled(0, (4, 4), 2.5, field=0.1), np.array([2.0, 2.5, 3.2])
    estimates, truth = reweight(run, temperatures), exact.enumeration((4, 4), temperatures, field=0.1)
    for name, estimate in estimates.items():
        assert_within(estimate, truth[name])
        # Errors from 128 and from 256 groups of the same chains differ by 4.4%.
        assert estimate.error[1] == pytest.approx(float(run.estimates[name].error), rel=0.2)
    assert_beyond(estimates["energy"][::2], truth["energy"][1])
    assert_column(table_of({"temperature": temperatures, **estimates}), "binder", estimates["binder"])
    assert_column(table_of(run), "energy", run.estimates["energy"])
    np.testing.assert_array_equal(run.to_arviz().posterior["energy"], run.samples["energy"])


def test_reweighting_too_far_is_flagged():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="simulate nearer"):
        estimates = reweight(sampled(2, (8, 8), 2.3), [2.35, 6.0])
    assert estimates["energy"].ok.tolist() == [True, False]


def test_the_binder_crossing_is_where_the_exact_curves_cross():
    # A periodic 8x8 lattice has 256 states a row, so its moments of M follow from a transfer matrix.
    def binder_of_8x8(temperature):
        rows = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
        transfer = np.exp((rows @ rows.T + (rows * np.roll(rows, 1, 1)).sum(1)) / temperature)
        # Z is a series in the square of a small field h, whose terms are Z(0) <M^2n> h^2n / (2n)!.
        fields = 0.002 * np.arange(5)
        traces = [np.trace(np.linalg.matrix_power(transfer * np.exp(h * rows.sum(1)), 8)) for h in fields]
        series = np.polynomial.Polynomial.fit(fields**2, traces / traces[0], 4).convert().coef
        return 1 - 24 * series[2] / (3 * (2 * series[1]) ** 2)

    grid = np.array([2.15, 2.2, 2.25])
    gaps = [binder_of_8x8(t) for t in grid] - exact.enumeration((4, 4), grid)["binder"]
    truth = optimize.brentq(np.polynomial.Polynomial.fit(grid, gaps, 2), 2.1, 2.3)
    crossing = binder_crossing(sampled(1, (4, 4), 2.3), sampled(2, (8, 8), 2.3))
    assert_within(crossing, truth)
    assert_beyond(crossing, 1.03 * truth)


def test_runs_that_cannot_cross_are_refused():
    hot = sampled(1, (4, 4), 6.0)
    with pytest.raises(ValueError, match="no clear crossing"):
        binder_crossing(hot, sampled(2, (8, 8), 6.0))
    with pytest.raises(ValueError, match="two different sizes"):
        binder_crossing(hot, hot)
