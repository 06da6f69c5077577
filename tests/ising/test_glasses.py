import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.ising import Lattice, simulate
from tests.helpers import assert_beyond, assert_within, ignoring_flags

KEY = jax.random.key(0)
LATTICE = Lattice((3, 3))
SPINS = 1 - 2 * (np.arange(2**9)[:, None] >> np.arange(9) & 1)
LADDER = [0.4, 0.8, 1.4, 2.2]


def enumerate_samples(factors, temperature):
    """Thermal averages for each disorder sample."""
    energy = -np.asarray(factors, float) @ SPINS[:, LATTICE.bonds].prod(2).T
    weights = np.exp(-(energy - energy.min(1, keepdims=True)) / temperature)
    weights /= weights.sum(1, keepdims=True)
    mean = (weights * energy).sum(1)
    return {
        "energy": mean / 9,
        "specific_heat": ((weights * energy**2).sum(1) - mean**2) / (9 * temperature**2),
        "susceptibility": weights @ SPINS.sum(1) ** 2 / (9 * temperature),
        "overlap_squared": (np.einsum("ds,si,sj->dij", weights, SPINS, SPINS) ** 2).mean((1, 2)),
    }


def assert_errors_come_from_the_disorder(estimates, factors, temperature):
    for name, per_sample in enumerate_samples(factors, temperature).items():
        scatter = per_sample.std(ddof=1) / np.sqrt(len(per_sample))
        # For these very samples only thermal noise is left, which is a fraction of the error.
        assert_within(estimates[name], per_sample.mean(), 1.0 if name == "energy" else 2.0, most_error=1.4 * scatter)
        assert 0.9 * scatter < estimates[name].error, name


def tempered(key, ladder, **options):
    return simulate(key, LATTICE, ladder, n_chains=100, disorder="bimodal", tempering=True, **options)


def test_a_tempered_bimodal_glass_matches_enumeration_at_every_rung():
    # Excitations are rare on the lowest rung, and the run must be long for its thermal noise to be small.
    run = tempered(KEY, LADDER, n_warmup=300, n_sweeps=20_000)
    assert (run.state.shape, run.disorder.shape) == ((4, 100, 2, 3, 3), (100, 18))
    assert set(np.unique(run.disorder)) == {-1, 1}
    assert abs(np.mean(run.disorder)) < 4 / np.sqrt(run.disorder.size)
    for rung, temperature in enumerate(LADDER):
        at_rung = {name: each[rung] for name, each in run.estimates.items()}
        assert_errors_come_from_the_disorder(at_rung, run.disorder, temperature)
    energy = -np.asarray(run.disorder, float) @ SPINS[:, LATTICE.bonds].prod(2).T
    cold, warm = (np.exp(-energy / t) / np.exp(-energy / t).sum(1, keepdims=True) for t in LADDER[2:])
    odds = (np.minimum(1, np.exp((1 / LADDER[2] - 1 / LADDER[3]) * (e[:, None] - e))) for e in energy)
    rate = np.mean([a @ chances @ b for a, chances, b in zip(cold, odds, warm, strict=True)])
    assert_within(run.swap_rates[2], rate)
    assert_beyond(run.swap_rates[2], 1.0)

    # The rungs share their disorder, so a difference between two scatters less than either.
    derived = run.derive(lambda mean, _: (mean["energy"][1] - mean["energy"][0], mean["specific_heat"].sum()))
    rungs = [enumerate_samples(run.disorder, temperature) for temperature in LADDER]
    per_sample = rungs[1]["energy"] - rungs[0]["energy"], sum(rung["specific_heat"] for rung in rungs)
    for estimate, truths in zip(derived, per_sample, strict=True):
        scatter = truths.std(ddof=1) / np.sqrt(len(truths))
        assert_within(estimate, truths.mean(), 2.0, most_error=1.4 * scatter)
        assert estimate.error > 0.9 * scatter
    assert "swap_rates" in repr(run)


def test_a_glass_warms_up_by_itself_stops_at_a_target_and_keeps_its_disorder():
    ladder, disorder_key = [1.0, 1.4, 1.8, 2.2], jax.random.key(5)
    run = tempered(KEY, ladder, n_warmup="auto", n_sweeps=10**5, atol=0.05, disorder_key=disorder_key)
    assert run.n_warmup + run.n_sweeps < 5000
    other = tempered(jax.random.key(1), ladder, disorder_key=disorder_key)
    np.testing.assert_array_equal(run.disorder, other.disorder)


def test_a_gaussian_glass_matches_enumeration_and_is_flagged_when_frozen():
    options = {"n_chains": 100, "disorder": "gaussian", "update": "heat-bath", "start": "hot"}
    run = simulate(KEY, LATTICE, 1.5, n_warmup=300, **options)
    assert abs(np.var(run.disorder) - 1) < 4 * np.sqrt(2 / run.disorder.size)
    assert_errors_come_from_the_disorder(run.estimates, run.disorder, 1.5)
    with ignoring_flags():
        frozen = simulate(KEY, LATTICE, 0.1, **options)
    assert "chains_disagree" in frozen.estimates["energy"].flags
    with pytest.raises(ValueError, match="kept no samples"):
        mc.ising.reweight(run, 1.4)
