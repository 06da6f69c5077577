"""The walkers' steps suit periodic trial functions, and coordinates of any width."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import iv

import jaxmc as mc
from jaxmc.rng.stream import open_stream, word_shape
from jaxmc.rng.words import draw_words, read_words
from tests.helpers import assert_within, ignoring_flags, jit_once, keys
from tests.vmc.problems import KEY, ONES, well


def wave(x):
    return jnp.cos(2 * np.pi * (x % 1))


def on_a_ring(function, a, **options):
    return function(KEY, mc.vmc.Hamiltonian(wave), lambda a, x: -a * wave(x), a, ONES, **options)


def ring_energy(a):
    return (np.pi**2 * a - 1) * iv(1, 2 * a) / iv(0, 2 * a)


@pytest.mark.parametrize("a", [0.0, 0.1])
def test_the_step_on_a_ring_stays_near_its_period(a):
    run = on_a_ring(mc.vmc.run, a, n_warmup=1000)
    assert_within(run.energy, ring_energy(a), most_error=0.003)
    assert run.step_size < 10


@pytest.mark.release
def test_the_step_of_an_optimisation_stays_near_the_period():
    with ignoring_flags():  # It is kept from converging, so that the step has 100 iterations in which to grow.
        best = on_a_ring(mc.vmc.optimize, 0.1, n_iterations=100, n_average=101, n_warmup=0)
    assert best.step_size < 10
    assert float(best.params) == pytest.approx(minimize_scalar(ring_energy, bounds=(0, 1)).x, abs=0.01)
    assert_within(best.energy, ring_energy(float(best.params)), most_error=0.003)


@pytest.mark.release
@pytest.mark.parametrize("proposal", ["uniform", "langevin"])
def test_widths_that_differ_by_ten_thousand(proposal):
    widths = np.float32([1e-2, 1e2])
    trap = mc.vmc.Hamiltonian(lambda x: jnp.sum((x / widths) ** 2) / 2, mass=widths**-2)

    def run(key, positions, **options):
        return mc.vmc.run(key, trap, lambda a, x: -a * jnp.sum((x / widths) ** 2), 0.4, positions, **options)

    first = run(KEY, np.zeros((1024, 2)), proposal=proposal, n_warmup="auto")
    steps = first.step_size * first.scales
    second = run(keys(1)[0], first.state, proposal=proposal, n_warmup=0, step_size=steps)
    assert first.step_size.shape == ()
    for each in first, second:
        assert_within(each.energy, 0.4 + 1 / 1.6, most_error=0.002)
        assert float(each.acceptance) == pytest.approx(0.5, abs=0.05)


@pytest.mark.release
def test_identical_particles_get_like_steps_however_they_start():
    def log_psi(exchanged, x):
        def orbitals(x):
            return -((x[0] / 0.05) ** 2) - (x[1] - 3) ** 2

        return jnp.logaddexp(orbitals(x), orbitals(x[::-1]) + exchanged)

    def ratio_of_steps(exchanged):
        start = np.tile(np.float32([0, 3]), (1024, 1))
        with ignoring_flags():
            scales = mc.vmc.run(KEY, mc.vmc.Hamiltonian(jnp.sum), log_psi, exchanged, start).scales
        return float(scales[1] / scales[0])

    assert ratio_of_steps(0.0) == 1
    assert ratio_of_steps(-1e4) == pytest.approx(20, rel=0.3)


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_step_reads_the_words_that_its_stream_names(shape):
    shapes = word_shape(*shape), word_shape()
    units = np.arange(4096, dtype=np.uint32)  # As floats, dozens of their words are NaN or subnormal.
    stream = open_stream(KEY)
    drawn = jit_once(lambda: draw_words(stream, units, shapes))()
    found, wanted = jit_once(lambda drawn: (read_words(drawn, shapes), stream.fill(units, shapes)))(drawn)
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_array_equal(one, other)


def test_steps_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"step_size has shape \(2,\)"):
        well(mc.vmc.run, step_size=[1.0, 2.0])
