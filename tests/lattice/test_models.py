"""What a user's model is told of its mistakes, and how runs continue."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.lattice import Model, clock, heisenberg, phi4, potts, simulate, xy
from jaxmc.lattice.inputs import examine
from jaxmc.lattice.rules import read_model
from tests.helpers import ignoring_flags

KEY = jax.random.key(0)
SPINS = Model(1, lambda s, uniform: -s, lambda a, b: -a * b)


def changed(**changes):
    return dataclasses.replace(SPINS, **changes)


@pytest.mark.parametrize(
    ("model", "update", "message"),
    [
        (potts, "metropolis", "pass a mc.lattice.Model"),
        (changed(start=1j), "metropolis", "a complex number as its two parts"),
        (changed(propose=lambda s, uniform: s + uniform()), "metropolis", "write start as a float"),
        (changed(propose=lambda s, uniform: uniform(2)), "metropolis", r"propose returned shape \(2,\)"),
        (changed(step=1.0), "metropolis", r"called as propose\(value, uniform, step\)"),
        (changed(start=np.ones(2)), "metropolis", r"bond returned shape \(2,\)"),
        (changed(bond=lambda a, b: a - 2 * b), "metropolis", "bonds have no direction"),
        (changed(propose=lambda s, uniform: (s + 1) % 3), "metropolis", "and back in 0"),
        (changed(reflect=lambda s, uniform: s + 1), "wolff", "make it its own inverse"),
        (changed(reflect=lambda s, uniform: 1 - s), "wolff", "make it a symmetry of bond"),
        (SPINS, "wolff", "has no reflect"),
        (SPINS, "over-relaxation", "not unit vectors"),
    ],
)
def test_a_model_that_would_be_sampled_wrongly_is_refused(model, update, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(KEY, model, (4, 4), 1.0, update=update)


def test_a_one_sided_step_is_warned_of():
    model = changed(start=0.0, propose=lambda x, uniform: x + uniform())
    with pytest.warns(UserWarning, match="make it symmetric"):
        examine(model, read_model(model), "metropolis")


@pytest.mark.release
@pytest.mark.parametrize("built_in", [potts(7), clock(12), xy(), heisenberg(), phi4(-1.0, 1.0)], ids=repr)
def test_the_built_in_models_pass_the_checks_and_run_across_sites_as_a_users_own(built_in):
    model = Model(**{field.name: getattr(built_in, field.name) for field in dataclasses.fields(Model)})
    rules = read_model(model, reflects=True)
    examine(model, rules, "wolff")
    assert rules.propose.is_unrolled
    assert rules.bond.is_unrolled


def test_a_field_that_nothing_holds_is_refused():
    with pytest.raises(ValueError, match="nothing holds φ"):
        phi4(0.0, 0.0)


@pytest.mark.release
def test_an_energy_of_nan_is_flagged():
    model = Model(1.0, lambda x, uniform: x + uniform() - 0.5, lambda a, b: (a - b) ** 2, lambda x: x - jnp.log(x) / 9)
    with pytest.warns(mc.stats.DoubtfulResultWarning) as warned:
        run = simulate(KEY, model, (2, 2), 1.0, n_sweeps=200, n_warmup=100)
    assert any("never NaN" in str(each.message) for each in warned)
    assert "non_finite" in run.estimates["energy"].flags


@pytest.mark.release
def test_a_checkpoint_resumes_in_any_blocks_and_refuses_another_model(tmp_path):
    def run(model, n_sweeps, **options):
        with ignoring_flags():
            return simulate(KEY, model, (4, 4), 1.0, n_chains=64, n_sweeps=n_sweeps, n_warmup=100, **options)

    path = tmp_path / "run.npz"
    run(phi4(-1.0, 1.0), 128, checkpoint=path)
    resumed = run(phi4(-1.0, 1.0), 256, checkpoint=path, block_size=16)
    assert np.array_equal(resumed.state, run(phi4(-1.0, 1.0), 256).state)
    with pytest.raises(ValueError, match="checkpoint"):
        run(phi4(-1.0, 1.1), 512, checkpoint=path)


@pytest.mark.release
def test_a_state_is_a_start():
    angles = np.random.default_rng(0).uniform(0, 6, (2, 8, 3, 4))
    state = np.stack([np.cos(angles), np.sin(angles)], -1)
    still = dataclasses.replace(xy(), propose=lambda spin, uniform, step: spin)
    with ignoring_flags():
        run = simulate(KEY, still, (3, 4), [1.0, 2.0], n_chains=8, n_sweeps=1, n_warmup=0, start=state, thin=1)
    assert np.allclose(run.state, state)
    assert run.samples["energy"][1, 5, 0] == pytest.approx(float(mc.lattice.energy(xy(), state[1, 5])) / 12, abs=1e-5)


@pytest.mark.release
def test_the_form_for_accelerators_gives_the_same_chains(accelerator_layout):
    def state():
        with ignoring_flags():
            settings = {"n_chains": 8, "n_sweeps": 10, "n_warmup": 0, "update": "wolff", "tempering": True}
            return simulate(KEY, potts(3), (4, 6), [0.9, 1.2], **settings).state

    on_a_cpu = state()
    accelerator_layout()
    assert np.array_equal(state(), on_a_cpu)
