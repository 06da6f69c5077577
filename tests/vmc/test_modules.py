"""Flax and Equinox modules are parameters as they are. Each is the oscillator's exp(-a x^2), which is exact at 1/2."""

import equinox as eqx
import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxmc as mc
from jaxmc.vmc.parameters import split_params
from tests.helpers import assert_within
from tests.vmc.problems import KEY, ONES

OSCILLATOR = mc.vmc.Hamiltonian(lambda x: x**2 / 2)


class Equinox(eqx.Module):
    a: jax.Array
    shape: object = jnp.square
    sign: int = -1
    scale: float = 1.0
    name: str = "gaussian"

    def __call__(self, x):
        return self.sign * self.scale * self.a * self.shape(x)


class Nnx(nnx.Module):
    def __init__(self, a):
        self.a = nnx.Param(a)
        self.scale = nnx.BatchStat(jnp.ones(()))
        self.rngs = nnx.Rngs(0)
        self.shape = jnp.square

    def __call__(self, x):
        return -self.scale[...] * self.a[...] * self.shape(x)


class Linen(linen.Module):
    @linen.compact
    def __call__(self, x):
        return -self.param("a", lambda key: jnp.ones(())) * x**2


def call(module, x):
    return module(x)


BUILDERS = {"equinox": Equinox, "nnx": Nnx, "linen": lambda a: Linen().bind({"params": {"a": a}})}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_only_its_parameter_varies(build):
    module = build(jnp.float32(0.3))
    varied, frame = split_params(module)
    assert jax.tree.leaves(varied) == [np.float32(0.3)]
    doubled = frame.fill(jax.tree.map(lambda a: 2 * a, varied))
    assert type(doubled) is type(module)
    assert float(doubled(2.0)) == pytest.approx(-2.4)
    assert float(mc.vmc.local_energy(OSCILLATOR, call, module, 2.0)) == pytest.approx(0.3 + 4 * (0.5 - 2 * 0.3**2))


@pytest.mark.release
@pytest.mark.parametrize("name", ["equinox", "nnx"])
def test_it_is_optimised_and_resumed(name, tmp_path):
    def optimize():
        return mc.vmc.optimize(KEY, OSCILLATOR, call, BUILDERS[name](jnp.ones(())), ONES, checkpoint=tmp_path / "a")

    best = optimize()
    assert float(best.params(1.0)) == pytest.approx(-0.5, abs=1e-4)
    assert float(best.best_params(1.0)) == float(best.params(1.0)) == float(optimize().params(1.0))
    assert_within(best.energy, 0.5)
    assert "params.a" in str(best)


def test_a_linen_module_without_variables_is_refused():
    with pytest.raises(TypeError, match=r"params is a Linen with no variables; .*bind"):
        mc.vmc.local_energy(OSCILLATOR, call, Linen(), 1.0)
