"""A search takes the same steps under `jit`, and after an interruption."""

import contextlib
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.engine import CheckpointError
from jaxmc.engine.runtime import checkpoint
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import ignoring_flags, jit_once
from tests.vmc.problems import BEST_K, K_NOISE, KEY, well


def test_under_jit_it_takes_the_same_steps():
    def search(key):
        return well(mc.vmc.optimize, key=key, n_warmup=0, n_final_steps=32)

    with ignoring_flags():
        eager, traced = jax.device_get((search(KEY), jit_once(search)(KEY)))
    assert float(traced.params["k"]) == pytest.approx(float(eager.params["k"]), abs=2 * K_NOISE)
    assert traced.trace.params["k"][1] == pytest.approx(eager.trace.params["k"][1], rel=1e-4)
    assert np.isnan(traced.trace.variance[int(traced.n_iterations)])


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_finished_run_can_be_extended(tmp_path):
    path = tmp_path / "search"
    with pytest.warns(DoubtfulResultWarning, match="iterations ran out"):
        short = well(mc.vmc.optimize, n_iterations=5, checkpoint=path)
    assert not short.converged
    assert "tolerance_not_reached" in short.gradient["k"].flags
    assert_same(well(mc.vmc.optimize, checkpoint=path), well(mc.vmc.optimize))
    before = path.read_bytes()
    for changes in (
        {"n_steps": 16},
        {"k": 1.1},
        {"n_iterations": 5},
        {"optimizer": mc.vmc.stochastic_reconfiguration(0.2)},
    ):
        with pytest.raises(CheckpointError, match="other settings"):
            well(mc.vmc.optimize, checkpoint=path, **changes)
    assert path.read_bytes() == before


def test_the_warm_up_and_the_last_run_go_on_where_they_stopped(tmp_path, monkeypatch):
    """It is stopped after every third save, so it would never end if a stage began afresh."""
    options = {"n_iterations": 4, "checkpoint_every": 0}
    stages = []
    write = checkpoint.write

    def write_and_stop(path, settings, snapshot):
        write(path, settings, snapshot)
        stages.append(snapshot.position.get("stage", {}).get("name"))
        if len(stages) % 3 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "write", write_and_stop)
    resumed = None
    with ignoring_flags():
        while resumed is None and len(stages) < 100:
            with contextlib.suppress(KeyboardInterrupt):
                resumed = well(mc.vmc.optimize, checkpoint=tmp_path / "search", **options)
        assert_same(resumed, well(mc.vmc.optimize, **options))
    assert stages.count("warm-up") > 6
    assert stages.count(stages[-1]) > 6
    assert stages[-1].startswith("200 steps after iteration 4")


PROGRAM = """
import sys, jaxmc as mc
from tests.vmc.problems import well
well(mc.vmc.optimize, 5.0, checkpoint=sys.argv[1], checkpoint_every=0)
"""


def test_it_resumes_on_other_devices_after_sigkill(tmp_path):
    path = tmp_path / "search"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    with subprocess.Popen([sys.executable, "-c", PROGRAM, path], env=environment) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -9
    resumed, unbroken = jax.device_get([well(mc.vmc.optimize, 5.0, checkpoint=each) for each in (path, None)])
    assert resumed.trace.params["k"][1] == pytest.approx(unbroken.trace.params["k"][1], rel=1e-5)
    assert float(resumed.params["k"]) == pytest.approx(BEST_K, abs=4 * K_NOISE)
