import errno
import json
import os
import signal
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmc.engine import CheckpointError
from jaxmc.engine.runtime import checkpoint
from jaxmc.engine.runtime.watch import Watch, lock
from tests.engine.models import KEY, STARTS, run_well
from tests.helpers import assert_within

STORED = Path(__file__).parents[1] / "data" / "v1-mcmc.ckpt"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def assert_identical(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("options", [{}, {"n_warmup": "auto", "atol": 0.008, "n_steps": 10**6}], ids=["fixed", "auto"])
def test_a_run_stopped_after_every_round_equals_an_unbroken_one(path, monkeypatch, options):
    unbroken, tick, n_stops = run_well(**options), Watch.tick, 0
    handler = signal.getsignal(signal.SIGINT)

    def interrupt(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        tick(*arguments)

    monkeypatch.setattr(Watch, "tick", interrupt)
    while n_stops < 200:
        try:
            resumed = run_well(checkpoint=path, **options)
            break
        except KeyboardInterrupt:
            n_stops += 1
    assert 20 < n_stops < 200
    assert_identical(resumed, unbroken)
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_finished_run_is_extended_with_its_samples_in_other_blocks(path):
    run_well(n_steps=77, thin=10, checkpoint=path)
    extended, unbroken = run_well(thin=10, checkpoint=path, block_size=96), run_well(thin=10)
    assert_identical((extended.state, extended.samples), (unbroken.state, unbroken.samples))
    np.testing.assert_allclose(jax.tree.leaves(extended.estimates), jax.tree.leaves(unbroken.estimates), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "key was"),
        ({"n_warmup": 100}, "n_warmup was 200 and is now 100"),
        ({"positions": STARTS + 1}, "start was"),
        ({"k": 1.000001}, "functions"),
        ({"n_steps": 100}, "measured 200 steps"),
    ],
)
def test_other_settings_are_refused_and_the_file_kept(path, change, message):
    run_well(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        run_well(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_another_density_is_refused_even_across_versions(path, monkeypatch):
    run_well(checkpoint=path)
    monkeypatch.setattr(checkpoint.jaxmc, "__version__", "99")
    with pytest.raises(CheckpointError, match="functions"):
        run_well(k=1.05, checkpoint=path)
    assert run_well(checkpoint=path).n_steps == 200


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: b"my notes",
        lambda data: data[:5000] + b"xx" + data[5002:],
    ],
    ids=["truncated", "empty", "foreign", "corrupt"],
)
def test_a_damaged_file_is_refused_and_kept(path, damage):
    run_well(checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(CheckpointError, match="truncated, damaged or not a checkpoint"):
        run_well(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_newer_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(checkpoint, "VERSION", 3)
        run_well(checkpoint=path)
    with pytest.raises(CheckpointError, match=r"version 3.*upgrade"):
        run_well(checkpoint=path)


def test_a_full_disk_leaves_the_last_save(path, monkeypatch):
    run_well(checkpoint=path)
    before = path.read_bytes()

    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(CheckpointError, match="No space left"):
        run_well(checkpoint=path, n_steps=300)
    assert path.read_bytes() == before
    assert not list(path.parent.glob("*.partial"))


def test_a_second_job_and_an_unwritable_path_are_refused(path):
    with lock(path, "checkpoint"), pytest.raises(CheckpointError, match="in use by another job"):
        run_well(checkpoint=path)
    with pytest.raises(CheckpointError, match="cannot be written"):
        run_well(checkpoint=path / "missing" / "run.ckpt")


def test_a_stored_version_1_checkpoint_holds_no_pickle_and_resumes(path):
    with np.load(STORED, allow_pickle=False) as archive:
        assert json.loads(str(dict(archive)["header"]))["version"] == 1
    path.write_bytes(STORED.read_bytes())
    assert json.loads(str(np.load(path)["header"]))["position"]["step"] == 300
    resumed, unbroken = (run_well(KEY, positions=STARTS[:32], n_steps=400, checkpoint=p) for p in (path, None))
    assert_within(resumed.estimates, 2.5)
    assert abs(resumed.estimates.value - unbroken.estimates.value) < 0.5 * unbroken.estimates.error
