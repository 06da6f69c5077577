"""Sites that are held fixed, against sums over the states of the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.ising import Lattice, simulate, sweep
from tests.helpers import assert_beyond, assert_within, keys
from tests.ising import enumerated
from tests.ising.boltzmann import FRUSTRATED

KEY = jax.random.key(0)
HELD = np.array([1, 0, 0, -1, 0, 0])
TORUS = Lattice((4, 4))
HELD_ON_TORUS = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])


def clamping(held):
    return {"start": np.where(held, held, 1), "clamped": held != 0, "n_warmup": 64}


def observe(spins):
    return {"spins": spins.ravel(), "is_up": spins.ravel() > 0}


def assert_conditional(run, system, held, temperature):
    exact = enumerated.ising(
        system,
        temperature,
        couplings=getattr(system, "couplings", 1),
        held=held.ravel(),
        fields=getattr(system, "fields", 0),
    )
    for name in ("energy", "magnetization", "specific_heat", "susceptibility"):
        assert_within(run.estimates[name], exact[name], most_error=0.02)
    np.testing.assert_allclose(
        run.estimates["spins"].value, exact["spins"], atol=4 * run.estimates["spins"].error.max()
    )
    assert {name: each.flags for name, each in run.estimates.items() if each.flags} == {}
    assert np.all(np.asarray(run.state) * held >= 0)


def test_packed_spins_have_the_conditional_averages_and_no_flag_for_their_lost_symmetry_or_constant_sites():
    run = simulate(KEY, TORUS, 2.5, observe=observe, **clamping(HELD_ON_TORUS))
    assert_conditional(run, TORUS, HELD_ON_TORUS, 2.5)
    assert_beyond(run.estimates["magnetization"], 0)
    assert np.all(run.estimates["is_up"].error[HELD_ON_TORUS.ravel() != 0] < 1e-7)


@pytest.mark.release
def test_chains_that_are_clamped_differently_resume_and_have_the_mean_of_their_averages_and_gradients(tmp_path):
    patterns = np.array([HELD, -HELD, [0, 1, 1, 0, 0, 0], [1, 0, 0, 1, 0, 0]])
    held = np.tile(patterns, (64, 1))
    options = {"thin": 500, "checkpoint": tmp_path / "run", **clamping(held)}
    simulate(KEY, FRUSTRATED, 1.5, n_sweeps=1000, **options)
    run = simulate(KEY, FRUSTRATED, 1.5, gradient_of="magnetization", **options)
    with pytest.raises(ValueError, match="start"):
        simulate(KEY, FRUSTRATED, 1.5, **options | {"clamped": held > 0})
    with pytest.raises(ValueError, match="clamped differently"):
        mc.ising.reweight(run, 1.6)
    numbers = {"temperature": 1.5, "couplings": FRUSTRATED.couplings, "fields": FRUSTRATED.fields}

    def exact(name, **numbers):
        return np.mean([enumerated.ising(FRUSTRATED, held=each, **numbers)[name] for each in patterns], 0)

    # The errors hold the differences between the patterns too. The thermal noise is below 0.001.
    for name in ("energy", "specific_heat", "susceptibility"):
        np.testing.assert_allclose(run.estimates[name].value, exact(name, **numbers), atol=0.004)
    for name, slope in enumerated.differences(lambda **each: exact("magnetization", **each), numbers).items():
        np.testing.assert_allclose(run.gradient[name].value, slope, atol=0.002)
    assert not any(each.flags for each in [*run.estimates.values(), *run.gradient.values()])
    assert np.all(np.asarray(run.state) * held >= 0)


@pytest.mark.parametrize(("system", "held"), [(TORUS, HELD_ON_TORUS), (FRUSTRATED, HELD)])
def test_a_sweep_samples_the_free_spins_given_the_others(system, held):
    def chain(key):
        def step(spins, key):
            return sweep(key, spins, 2.5, lattice=system, clamped=held != 0), None

        return jax.lax.scan(step, jnp.where(held, held, 1), jax.random.split(key, 30))[0]

    spins = np.asarray(jax.jit(jax.vmap(chain))(keys(4096))).reshape(4096, -1)
    own = {name: getattr(system, name) for name in ("couplings", "fields") if hasattr(system, name)}
    assert np.all(spins * held.ravel() >= 0)
    # Four standard errors.
    np.testing.assert_allclose(
        spins.mean(0), enumerated.ising(system, 2.5, held=held.ravel(), **own)["spins"], atol=1 / 16
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": "hot"}, ValueError, "start is 'hot', but clamped"),
        ({"clamped": HELD}, TypeError, "clamped has type int64"),
        ({"clamped": np.ones(5, bool)}, ValueError, r"clamped has shape \(5,\); give \(6,\) or \(256, 6\)"),
        ({"update": "wolff"}, ValueError, "'wolff', which cannot hold"),
        ({"update": "swendsen-wang"}, ValueError, "'swendsen-wang', which cannot hold"),
        ({"tempering": True, "start": np.ones((2, 256, 6)) * [[[1]], [[-1]]]}, ValueError, "between the rungs"),
    ],
)
def test_bad_clamps_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        simulate(KEY, FRUSTRATED, [1.0, 2.0], **clamping(HELD) | options)


@pytest.mark.parametrize(
    ("system", "held", "options"),
    [
        (FRUSTRATED, HELD, {"update": "random-site"}),
        (Lattice((8, 2)), HELD_ON_TORUS.reshape(8, 2), {"n_chains": 1, "n_sweeps": 200_000}),
    ],
)
def test_other_updates_and_storages_hold_their_sites(system, held, options):
    assert_conditional(simulate(KEY, system, 4.5, observe=observe, **clamping(held), **options), system, held, 4.5)
