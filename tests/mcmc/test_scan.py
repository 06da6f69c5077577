"""One kernel over many parameters, on a position that is a nested pytree."""

import dataclasses
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.engine.chains.samples import observe_samples
from tests.helpers import assert_column, assert_within, ignoring_flags, table_of

KEY = jax.random.key(0)
WIDTHS = np.array([0.01, 1.0, 300.0], np.float32)
PARAMS = {"width": WIDTHS, "centre": np.outer(WIDTHS, [1, 2]).astype(np.float32)}


class Pair(NamedTuple):
    free: Any
    shifted: Any


START = {"pair": Pair(np.zeros(256, np.float32), np.zeros((256, 2), np.float32))}


def make_kernel(params):
    def log_density(position):
        free, shifted = position["pair"]
        return -(free**2 + jnp.sum((shifted - params["centre"]) ** 2)) / (2 * params["width"] ** 2)

    return mc.mcmc.random_walk(log_density, params["width"] / 10)


def observe(params, position):
    return {"scaled": position["pair"].free / params["width"], "shifted": position["pair"].shifted}


def scan(key=KEY, params=PARAMS, positions=START, **options):
    return mc.mcmc.scan(key, make_kernel, params, positions, observe=observe, thin=250, **options)


@pytest.fixture(scope="module")
def run():
    return scan()


def test_each_set_samples_its_own_law_with_its_own_step(run):
    assert_within(run.estimates["shifted"], PARAMS["centre"], most_error=0.01 * WIDTHS[:, None])
    assert_within(run.derive(lambda mean, variance: variance["scaled"]), np.ones(3), most_error=0.01)
    np.testing.assert_allclose(run.acceptance, 0.5, atol=0.02)
    steps = run.state.step_size[:, 0] / WIDTHS
    np.testing.assert_allclose(steps, steps[1], rtol=0.05)


def test_derive_may_mix_the_sets(run):
    ratio = run.derive(lambda mean, variance: mean["shifted"][2, 0] / mean["shifted"][1, 0])
    assert_within(ratio, 300)
    errors = run.estimates["shifted"].error[1:, 0] / run.estimates["shifted"].value[1:, 0]
    assert float(ratio.error / ratio.value) == pytest.approx(np.hypot(*errors), rel=0.15)


def test_state_and_samples_keep_the_structure_of_a_position(run):
    assert run.state.position["pair"].shifted.shape == (3, 256, 2)
    assert run.samples["pair"].shifted.shape == (3, 256, 4, 2)
    np.testing.assert_array_equal(run.samples["pair"].free[:, :, -1], run.state.position["pair"].free)


@pytest.mark.filterwarnings("ignore::FutureWarning", "error::UserWarning")
def test_arviz_gets_chains_and_draws_first(run):
    posterior = run.to_arviz().posterior["pair.shifted"]
    np.testing.assert_array_equal(posterior[:, :, 1], run.samples["pair"].shifted[1])


def test_arviz_gets_what_was_observed_at_each_sample_by_its_parameter(run):
    scaled = run.to_arviz().posterior["scaled"]
    assert scaled.dims == ("chain", "draw", "width")
    np.testing.assert_allclose(scaled.sel(width=0.01), run.samples["pair"].free[0] / 0.01, rtol=1e-6)


def test_a_large_observable_is_taken_in_batches_or_left_out_aloud(run, monkeypatch):
    monkeypatch.setattr("jaxmc.engine.chains.samples._MOST_BYTES", 0)
    positions = run.samples["pair"].free
    wide = jax.tree_util.Partial(lambda width, x: {"scaled": x / width, "wide": x * jnp.ones(2)})
    observed = observe_samples(wide, WIDTHS, positions, is_single=False, n_operations=2**24 / 100)
    with pytest.warns(UserWarning, match="'wide' is left out"):
        posterior = dataclasses.replace(run, _observed=observed).to_arviz().posterior
    assert "wide" not in posterior
    np.testing.assert_allclose(posterior["scaled"][:, :, 2], positions[2] / 300, rtol=1e-6)


def test_the_table_has_a_row_for_each_set_and_survives_pickling_and_picking_one(run):
    table = table_of(run)
    assert (table.width.tolist(), table.centre_1.tolist()) == ([0.01, 1, 300], [0.02, 2, 600])
    assert_column(table, "shifted_1", run.estimates["shifted"][:, 1])
    assert table_of(pickle.loads(pickle.dumps(run))).equals(table)
    arrays = dataclasses.replace(run, n_warmup=None, n_steps=None, _readout=None)
    assert table_of(jax.tree.map(lambda leaf: np.asarray(leaf)[2], arrays)).iloc[0].equals(table.iloc[2])


def test_a_set_does_not_depend_on_its_neighbours(run):
    others = jax.tree.map(lambda leaf: np.stack([leaf[1], 5 * leaf[1], leaf[0]]), PARAMS)
    moved = scan(params=others).state.position["pair"].free
    np.testing.assert_array_equal(np.asarray(moved)[[2, 0]], np.asarray(run.state.position["pair"].free)[:2])


def test_a_state_carries_each_set_on(run):
    more = scan(jax.random.key(1), positions=run.state, n_warmup=0)
    assert_within(more.estimates["shifted"], PARAMS["centre"], most_error=0.01 * WIDTHS[:, None])
    np.testing.assert_array_equal(more.state.step_size, run.state.step_size)
    with pytest.raises(ValueError, match="state of 3 parameter sets; give it as many, not 2"):
        scan(params=jax.tree.map(lambda leaf: leaf[:2], PARAMS), positions=run.state)


def test_flags_stay_with_their_set_and_with_what_is_derived_from_it():
    with ignoring_flags():
        run = scan(params={**PARAMS, "centre": PARAMS["centre"] * np.array([[1], [1], [1e7]], np.float32)})
        first, last = run.derive(lambda mean, variance: (mean["shifted"][0].sum(), mean["shifted"][2].sum()))
    assert run.estimates["shifted"].ok.all(1).tolist() == [True, True, False]
    assert first.flags == ()
    assert "not_equilibrated" in last.flags


def test_a_checkpoint_is_tied_to_the_parameters(run, tmp_path):
    path = tmp_path / "scan.ckpt"
    scan(checkpoint=path)
    np.testing.assert_array_equal(scan(checkpoint=path).estimates["scaled"].value, run.estimates["scaled"].value)
    with pytest.raises(mc.engine.CheckpointError, match=r"width was 0\.01 1\.0 300\.0"):
        scan(params={**PARAMS, "width": 2 * WIDTHS}, checkpoint=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": 1.0}, "params has shape"),
        ({"params": {**PARAMS, "width": WIDTHS[:2]}}, "same leading axis"),
        ({"params": {**PARAMS, "width": WIDTHS * np.nan}}, "params has nan"),
        ({"params": {**PARAMS, "width": WIDTHS * np.array([1, 1, -1])}}, "step_size has -30"),
        ({"key": mc.rng.lcg("minstd")}, "key is"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        scan(**change)
