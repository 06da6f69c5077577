"""VEGAS's training is the same in any order of additions, and its checkpoints do not depend on it."""

import dataclasses
import json
import math
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.integration import vegas_plan
from jaxmc.integration.vegas import Vegas
from jaxmc.integration.vegas_training import exact_histogram
from jaxmc.rng.source import open_source
from tests.helpers import assert_within, jit_once
from tests.interruptions import interrupted
from tests.release1 import jobs

BUMP = (math.erf(1) * math.sqrt(math.pi) / 2) ** 2
FILES = Path(__file__).parents[1] / "data" / "release1" / "files.zip"


def test_the_histogram_adds_only_integers_and_resolves_tiny_values():
    edges = np.tile(np.linspace(0, 1, 17, dtype=np.float32), (2, 1))
    shape = 1, 8, 4096  # More points in a bin than one word can count.
    design = Vegas(None, None, shape[-1], open_source(jobs.KEY), False, edges, np.zeros(shape, np.uint32), None, 0)
    design = jax.tree.map(jnp.asarray, design)
    zero = np.uint32(0)
    bins = np.asarray(jit_once(lambda: design.number_bins(design.positions(zero, zero)))())
    values = np.float32(10.0 ** (-bins[:1].astype(float) / 3) * np.random.default_rng(0).uniform(0.5, 1, shape))

    traced = jit_once(exact_histogram).trace(design, zero, values)
    (scatter,) = (line for line in str(traced.jaxpr).splitlines() if "= scatter-add" in line)
    assert ":u32[" in scatter
    squares, counts = traced.lower().compile()(design, zero, values)
    weights = np.broadcast_to(values.astype(float) ** 2, bins.shape)
    np.testing.assert_allclose(squares.ravel(), np.bincount(bins.ravel(), weights.ravel()), rtol=1e-3)
    np.testing.assert_array_equal(counts.ravel(), np.bincount(bins.ravel()))


def train_otherwise(monkeypatch):
    """As other hardware would: from other points, so that no map comes out the same."""
    train = vegas_plan.train

    def from_other_points(source, *arguments):
        return train(dataclasses.replace(source, stream=source.stream.branch(7)), *arguments)

    monkeypatch.setattr(vegas_plan, "train", from_other_points)


def scaled(factor=1.0, **options):
    return mc.integrate(jobs.KEY, lambda x: factor * jobs.bump(x), jobs.BOX, n=jobs.N_POINTS, method="vegas", **options)


def position(path):
    with np.load(path) as archive:
        return json.loads(str(archive["header"]))["position"]


@pytest.mark.release
def test_a_checkpoint_goes_on_with_its_own_map(tmp_path, monkeypatch):
    unbroken = scaled()
    with interrupted(5):
        scaled(checkpoint=tmp_path / "first")
    train_otherwise(monkeypatch)
    assert scaled(checkpoint=tmp_path / "second").value != unbroken.value
    first, second = position(tmp_path / "first"), position(tmp_path / "second")
    assert (first["captured"], first["probe"]) == (second["captured"], second["probe"])
    resumed = scaled(checkpoint=tmp_path / "first")
    assert (resumed.value, resumed.error) == (unbroken.value, unbroken.error)


@pytest.mark.release
def test_files_of_release_1_keep_whole_passes_under_another_map_and_refuse_another_function(tmp_path, monkeypatch):
    with zipfile.ZipFile(FILES) as archive:
        finished, half = (archive.extract(f"vegas-{stage}.ckpt", tmp_path) for stage in ("finished", "half"))
    stored = json.loads(FILES.with_name("results.json").read_text())["vegas"]
    train_otherwise(monkeypatch)
    for path, factor in (finished, 1.0001), (half, 1.1):
        with pytest.raises(mc.engine.CheckpointError, match="has changed"):
            scaled(factor, checkpoint=path)

    for _ in range(2):  # The second time, the file has been rewritten.
        assert float(scaled(checkpoint=finished).value) == pytest.approx(stored["value"], rel=2e-7)
    with pytest.warns(UserWarning, match="starts again"):
        restarted = scaled(checkpoint=half)
    assert restarted.value == scaled().value
    assert_within(restarted, BUMP, most_error=2e-6)
