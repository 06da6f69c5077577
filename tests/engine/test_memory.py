"""Blocks follow the memory that the compiled programs need, and what cannot fit is refused before any work."""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc.engine.runtime.fitting import Need, choose_at_once, read_need
from jaxmc.engine.runtime.sizing import sizing
from jaxmc.engine.runtime.workers import Workers
from tests.engine.models import KEY, run_well
from tests.helpers import assert_within

ROWS = np.random.default_rng(0).normal(size=(2000, 2)).astype(np.float32)
TARGETS = ROWS @ np.float32([1, -2])


def regress(**options):
    """Its posterior is a Gaussian about (1, -2), and each chain's step holds a number for every row."""
    kernel = mc.mcmc.mala(lambda weights: -jnp.sum((ROWS @ weights - TARGETS) ** 2) / 2)
    return mc.mcmc.run(KEY, kernel, np.zeros((4096, 2), np.float32), n_steps=64, n_warmup=128, **options)


@pytest.fixture
def limit(monkeypatch):
    def limit(n_bytes):
        monkeypatch.setattr("jaxmc._core.memory.machine_bytes", lambda: n_bytes)

    return limit


@pytest.mark.release
@pytest.mark.parametrize("as_accelerator", [False, True])
def test_a_job_that_cannot_run_at_once_runs_in_turns(as_accelerator, limit, accelerator_layout):
    if as_accelerator:
        accelerator_layout()
    with sizing() as roomy:
        regress()
    assert roomy.n_at_once * 4 * len(ROWS) > 16e6
    limit(16e6)
    with sizing() as tight:
        regress()
    assert 64 <= tight.n_at_once <= 1024
    assert read_need(tight.compile_programs().values).total <= tight.n_bytes <= 16e6
    assert_within(regress().estimates, [1, -2], most_error=2e-4)
    with pytest.raises(ValueError, match=r"block_size is 4,096, so the job needs about \d+ MB"):
        regress(block_size=4096)


@pytest.mark.release
def test_a_step_too_large_for_one_chain_is_refused(limit):
    limit(16e6)
    kernel = mc.mcmc.random_walk(lambda x: -jnp.sort(jnp.cos(x * jnp.arange(2**23, dtype=float)))[100])
    with pytest.raises(ValueError, match=r"one step of one chain is too large.*16 MB"):
        mc.mcmc.run(KEY, kernel, np.zeros(64, np.float32))


def test_an_accelerator_runs_no_more_than_the_block_size_at_once(accelerator_layout):
    accelerator_layout()

    def at_once(**options):
        with sizing() as size:
            mc.mcmc.scan(KEY, lambda k: mc.mcmc.random_walk(lambda x: -k * x**2), np.ones(7), np.zeros(100), **options)
        return size.n_at_once

    assert [at_once(), at_once(block_size=300), at_once(block_size=40)] == [700, 300, 40]


def test_a_round_is_shorter_with_more_points_and_with_more_launches(accelerator_layout):
    def steps_in_round(job):
        with sizing() as size:
            job()
        return size.steps_in_round

    def scan(n_points):
        start = np.zeros(2**16, np.float32)
        return lambda: mc.mcmc.scan(KEY, lambda k: mc.mcmc.random_walk(lambda x: -k * x**2), np.ones(n_points), start)

    def sweep():
        kernel = mc.mcmc.random_walk(lambda x: -x @ x, one_at_a_time=True)
        return mc.mcmc.run(KEY, kernel, np.zeros((1, 1000), np.float32))

    assert steps_in_round(scan(1)) == 16 * steps_in_round(scan(16))
    accelerator_layout()
    assert steps_in_round(run_well) == 4096
    # Each of its thousand moves is a launch at least.
    assert steps_in_round(sweep) * 1000 * 5e3 < 2 * Workers.find(None, traced=False).round_nanoseconds


@given(st.integers(1, 2**30), st.floats(0, 1e4), st.floats(1, 1e7), st.floats(0, 2e9), st.booleans())
def test_the_choice_fits_if_any_does_and_takes_few_compilations(wanted, fixed, each, resident, compiler_refuses):
    tried = []

    def need_of(n):
        tried.append(n)
        need = Need(resident, fixed + each * n)
        return Need(0, math.inf) if compiler_refuses and need.total > 1e9 else need

    n, need = choose_at_once(need_of, wanted, 1e9)
    assert len(tried) <= (13 if compiler_refuses else 4)
    assert (need.total <= 1e9) == (need_of(1).total <= 1e9)
    assert n == wanted or need.total > 1e9 or each * n > (1e9 - resident) / 20 - fixed


def test_only_a_lack_of_memory_counts_as_one():
    def fail(message):
        raise jax.errors.JaxRuntimeError(message)

    assert read_need(lambda: fail("RESOURCE_EXHAUSTED: no room")).total == math.inf
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        read_need(lambda: fail("INTERNAL: something else"))


@pytest.mark.release
def test_a_lattice_that_is_split_over_devices_is_sized_by_its_shards():
    program = """if True:
        import jax, jaxmc as mc
        from jaxmc.engine.runtime.sizing import sizing
        for devices in jax.devices()[:1], jax.devices():
            with sizing() as size:
                mc.ising.simulate(jax.random.key(0), (1024, 1024), 2.3, n_chains=1, devices=devices)
            print(size.compile_programs()["measuring"].memory_analysis().argument_size_in_bytes)
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    whole, shard = map(int, subprocess.check_output([sys.executable, "-c", program], env=environment).split())
    assert shard / whole == pytest.approx(1 / 4, rel=0.05)
