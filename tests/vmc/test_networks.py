"""The default optimiser on networks, against ground states from a grid."""

import itertools
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy.linalg import eigh_tridiagonal

import jaxmc as mc
from jaxmc.engine.runtime.placement import Placement
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.optimize import metric as metrics
from jaxmc.vmc.optimize.batch import make_batch, read_values
from tests.helpers import assert_beyond, assert_within, ignoring_flags, jit_once
from tests.vmc.problems import KEY

NORMAL = np.random.default_rng(0).normal(size=(256, 1)).astype(np.float32)
GRID = np.linspace(-6, 6, 4001)


def double_well(x):
    return 2 * ((x**2 - 1.5) ** 2).sum(-1)


def ground_state():
    spacing = GRID[1] - GRID[0]
    hopping = np.full(len(GRID) - 1, -0.5 / spacing**2)
    return eigh_tridiagonal(double_well(GRID[:, None]) + 1 / spacing**2, hopping, select="i", select_range=(0, 0))[0][0]


def layers(*widths):
    rng = np.random.default_rng(0)
    sizes = [1, *widths, 1]
    shapes = itertools.pairwise(sizes)
    return [(np.float32(rng.normal(size=shape) / shape[0] ** 0.5), np.zeros(shape[1], np.float32)) for shape in shapes]


def network(params, x):
    hidden = x
    for weights, biases in params[:-1]:
        hidden = jnp.tanh(hidden @ weights + biases)
    return (hidden @ params[-1][0] + params[-1][1])[0] - jnp.sum(x**2)


def energy_on_grid(params):
    values, slopes = jax.vmap(jax.value_and_grad(network, 1), (None, 0))(params, GRID[:, None])
    return jnp.sum(jax.nn.softmax(2 * values) * (slopes[:, 0] ** 2 / 2 + double_well(GRID[:, None])))


def train(params, unit=1.0, **options):
    hamiltonian = mc.vmc.Hamiltonian(lambda x: unit * double_well(x), 1 / unit)
    with ignoring_flags():
        return mc.vmc.optimize(KEY, hamiltonian, network, params, NORMAL, **options)


@pytest.mark.release
@pytest.mark.runs_long
def test_a_network_of_49_parameters_reaches_the_ground_state():
    best = train(layers(16), n_iterations=60)
    assert best.trace.energy.value[0] > 3
    assert float(energy_on_grid(best.params)) == pytest.approx(ground_state(), abs=0.001)


@pytest.mark.release
@pytest.mark.runs_long
def test_a_network_whose_derivatives_are_never_held():
    """Its result also has a gradient from samples, which is checked where it is far from 0."""
    best = train(layers(20, 20))
    assert best.converged
    assert float(energy_on_grid(best.params)) == pytest.approx(ground_state(), abs=0.001)

    early = train(layers(20, 20), n_iterations=1)
    exact = np.asarray(jax.grad(energy_on_grid)(early.params)[-1][0])
    assert_within(early.gradient[-1][0], exact, 5, most_error=0.1 * np.abs(exact).max())
    largest = np.abs(exact).argmax()
    assert_beyond(early.gradient[-1][0][largest], exact[largest] / 2, 5)


@pytest.mark.release
@pytest.mark.runs_long
def test_a_network_in_tiny_units_is_not_taken_for_exact():
    """The variance of its local energy underflows."""
    assert not train(layers(20, 20), 1e-25, n_iterations=4, n_average=2).converged


ON_FOUR_DEVICES = """
import json, sys
from jaxmc.vmc.optimize import iteration
from tests.vmc.test_networks import layers, train

def call_and_note(function, *arguments, **options):
    samples = iteration._read_batch(*arguments[1:4:2], "energy", arguments[0].placement)[0].positions
    shards.add(samples.sharding.shard_shape(samples.shape)[-1] / samples.shape[-1])
    return call_once(function, *arguments, **options)

shards, call_once, iteration.call_once = set(), iteration.call_once, call_and_note
best = train(layers(20, 20), n_iterations=3)
json.dump([list(shards), best.trace.energy.value.tolist()], sys.stdout)
"""


@pytest.mark.release
@pytest.mark.runs_long
def test_devices_share_the_samples_and_take_the_same_steps():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES], env=environment, stdout=subprocess.PIPE, check=True)
    shares, energies = json.loads(done.stdout)
    assert shares == [1 / 4]
    np.testing.assert_allclose(energies, train(layers(20, 20), n_iterations=3).trace.energy.value, rtol=2e-3)


def test_too_many_walkers_or_iterations_for_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("jaxmc._core.memory.machine_bytes", lambda: 1e8)
    problem = mc.vmc.Hamiltonian(double_well), network, layers(20, 20)
    with pytest.raises(ValueError, match="n_chains is 1,048,576, so the job needs"):
        mc.vmc.optimize(KEY, *problem, np.zeros((2**20, 1)))
    with pytest.raises(ValueError, match="n_iterations is 100000, so the job needs"):
        mc.vmc.optimize(KEY, *problem, NORMAL, n_iterations=100_000)


@pytest.mark.parametrize("widths", [(3,), pytest.param((20, 20), marks=pytest.mark.release)])
def test_two_steps_are_those_of_the_sample_space_formula(widths):
    """SPRING: d = m d + O^T (O O^T + damping)^-1 (2 e - m O d), here in double precision and with O whole."""
    params = jax.tree.map(lambda leaf: leaf / 2, layers(*widths))
    hamiltonian = mc.vmc.Hamiltonian(double_well)
    problem = read_problem(hamiltonian, network, params, jax.ShapeDtypeStruct((1,), np.float32))
    optimizer = mc.vmc.natural_gradient(0.1, momentum=0.8, damping=0.01, max_change=1e9)

    @jit_once
    def step(x, state):
        values = read_values(problem, x, Placement())
        batch = make_batch(problem, x, values, "energy", None)
        gradient = jax.tree.unflatten(jax.tree.structure(params), [each.value for each in batch.estimate_gradient()])
        change, state = optimizer.update(gradient, state, params, batch=batch)
        scores = jax.vmap(lambda x: ravel_pytree(jax.grad(network)(params, x))[0])(x)
        return ravel_pytree(change)[0], state, scores, values.energy

    state = optimizer.init(params)
    direction = np.zeros(len(ravel_pytree(params)[0]))
    for x in NORMAL[:64], NORMAL[64:128]:
        found, state, *measured = step(x, state)
        scores, energies = ((each - each.mean(0)) / 8 for each in map(np.float64, measured))
        misfit = 2 * energies - 0.8 * scores @ direction
        direction = 0.8 * direction + scores.T @ np.linalg.solve(scores @ scores.T + 0.01 * np.eye(64), misfit)
        np.testing.assert_allclose(found, -0.1 * direction, atol=2e-4 * np.abs(direction).max())


@jit_once
def solve(scores, damping, vector):
    return metrics.of_scores(scores).solve(damping, vector)


@given(st.integers(0, 1000), st.sampled_from([1e-2, 1e-5]))
def test_a_small_damping_does_not_magnify_rounding(seed, damping):
    """With more parameters than samples. Woodbury's identity would divide a difference by the damping."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(16, 100))
    rows = (scores - scores.mean(0)) / 4
    energies = rng.normal(size=16)
    exact = rows @ rows.T @ np.linalg.solve(rows @ rows.T + damping * np.eye(16), energies)
    found = solve(np.float32(scores), damping, np.float32(energies @ rows))
    np.testing.assert_allclose(rows @ np.asarray(found), exact, atol=1e-3)
