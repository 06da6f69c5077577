"""Error bars of every method against closed forms, over many keys."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import jaxmc as mc
from tests.helpers import assert_beyond, assert_covers, assert_within, keys

pytestmark = pytest.mark.release

METHODS = "plain", "sobol", "halton", "vegas"
N = 8192
C = np.array([1.5, 1.0, 2.0, 0.5, 1.25, 0.75])
W = np.array([0.3, 0.55, 0.7, 0.45, 0.2, 0.6])
CUBE = [(0, 1)] * 6
CORNERS = np.array(list(itertools.product((0, 1), repeat=6)))

# name: (function, bounds, exact). The first six are Genz's families.
CASES = {
    "oscillatory": (lambda x: jnp.cos(1 + x @ C), CUBE, (np.exp(1j) * np.prod(np.expm1(1j * C) / (1j * C))).real),
    "product peak": (
        lambda x: jnp.prod(1 / ((3 * C) ** -2 + (x - W) ** 2)),
        CUBE,
        np.prod(3 * C * (np.arctan(3 * C * (1 - W)) + np.arctan(3 * C * W))),
    ),
    "corner peak": (
        lambda x: (1 + x @ C / 5) ** -7,
        CUBE,
        np.sum((-1) ** CORNERS.sum(1) / (1 + CORNERS @ C / 5)) / 720 / np.prod(C / 5),
    ),
    "gaussian": (
        lambda x: jnp.exp(-jnp.sum((2 * C * (x - W)) ** 2)),
        CUBE,
        np.prod(np.sqrt(np.pi) / (4 * C) * (erf(2 * C * (1 - W)) + erf(2 * C * W))),
    ),
    "continuous": (
        lambda x: jnp.exp(-jnp.abs(x - W) @ C),
        CUBE,
        np.prod((2 - np.exp(-C * W) - np.exp(C * (W - 1))) / C),
    ),
    "discontinuous": (
        lambda x: jnp.where((x[0] < W[0]) & (x[1] < W[1]), jnp.exp(x @ C), 0),
        CUBE,
        np.prod(np.expm1(C * [*W[:2], 1, 1, 1, 1]) / C),
    ),
    "cone in sphere": (
        lambda x: 1.0 * ((x[0] ** 2 + x[1] ** 2 < x[2] ** 2) & ((x[0] - 1) ** 2 + x[1] ** 2 + x[2] ** 2 < 4)),
        [(-1, 2), (-2, 2), (-2, 2), *CUBE[3:]],
        7.682794,
    ),
    "sine": (lambda x: jnp.sin(x[0]) * jnp.exp(-x[0]), [(0, np.inf), *CUBE[1:]], 0.5),
    "narrow gaussian": (lambda x: jnp.exp(-9 * jnp.sum((x - 0.5) ** 2)), CUBE, 0.03458346),
    "x^-0.2": (lambda x: x[0] ** -0.2, CUBE, 1.25),
}
HEAVY = {
    "x^-0.8": (lambda x: x[0] ** -0.8, CUBE, 5.0),
    "cauchy": (lambda x: x[0] / (1 + x[0] ** 2), [(-np.inf, np.inf), *CUBE[1:]], np.nan),
}
ALL = CASES | HEAVY


@functools.partial(jax.jit, static_argnums=0)
def _run(method, case, bounds, many_keys):
    def f(x):
        return jax.lax.switch(case, [function for function, _, _ in ALL.values()], x)

    return jax.lax.map(lambda key: mc.integrate(key, f, bounds, n=N, method=method), many_keys)


@functools.cache
def run(method, name):
    case = list(ALL).index(name)
    return _run(method, case, np.array(ALL[name][1], np.float32), keys(1000, seed=case))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_and_the_mean_of_all_runs_is_unbiased(method, name):
    results, exact = run(method, name), CASES[name][2]
    assert_covers(results, exact)
    values = np.asarray(results.value, float)
    pooled = mc.Estimate(values.mean(), values.std() / np.sqrt(len(values)))
    assert_within(pooled, exact, 4)
    assert_beyond(pooled, exact + 0.5 * values.std())  # A bias of half an error would have shown.


@pytest.mark.parametrize("name", HEAVY)
@pytest.mark.parametrize("method", METHODS)
def test_an_infinite_variance_is_flagged(method, name):
    assert np.mean(np.asarray(run(method, name).flag_bits) & mc.stats.Flag.HEAVY_TAIL > 0) > 0.97


@pytest.mark.parametrize(
    ("method", "name", "gain"),
    [("sobol", "continuous", 5), ("halton", "continuous", 4), ("vegas", "narrow gaussian", 3)],
)
def test_each_method_beats_plain_sampling_where_it_should(method, name, gain):
    assert gain * np.std(run(method, name).value) < np.std(run("plain", name).value)
