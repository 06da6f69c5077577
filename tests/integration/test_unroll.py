import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.integration.designs import Plain
from jaxmc.integration.unroll import CannotUnroll, call_on_scalars, call_unrolled
from jaxmc.rng.source import open_source
from tests.helpers import jit_once

MATRIX = np.arange(9, dtype=np.float32).reshape(3, 3) / 7
POINT = np.float32([0.3, -1.2, 2.5])


def unpack(x):
    a, b, c = x
    return jax.nn.softplus(a) * jnp.sinc(b) / c


def every_rule(x):
    outer = jnp.outer(x, x[:2]).T
    return {
        "reductions": (jnp.sum(x**2), jnp.prod(x), x.max(), x.min(), jnp.all(x > 0), jnp.any(x > 0), outer.sum(0)),
        "products": (x @ MATRIX @ x, MATRIX @ x, outer @ MATRIX),
        "nested": (jnp.linalg.norm(x), jnp.where(x > 0, x, 2.0), jnp.clip(x, 0, 1), unpack(x)),
        "shapes": (jnp.concatenate([x[::2], MATRIX[0]]), jnp.stack([x, -x], 1), outer.reshape(3, 2), x[:, None] - x),
        "waves": (jnp.sin(3 * x), jnp.cos(x[1])),
        "constant": 3.0,
    }


def test_the_unrolled_function_has_the_same_values_and_derivatives():
    def unrolled(x):
        return call_unrolled(every_rule, *x)

    found, expected = (jit_once(lambda x, f=f: jax.jvp(f, (x,), (x + 1,)))(POINT) for f in (unrolled, every_rule))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype != jax.dtypes.float0:
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("f", [jnp.sort, jnp.cumsum, lambda x: x[jnp.argmax(x)], jax.nn.relu])
def test_other_operations_on_vectors_are_left_alone(f):
    with pytest.raises(CannotUnroll):
        jax.eval_shape(lambda x: call_unrolled(f, *x), POINT)


def test_sine_and_cosine_hold_over_every_float32():
    generator = np.random.default_rng(0)
    anything = generator.integers(0, 2**32, 200_000, np.uint32).view(np.float32)
    near_roots = np.float32(np.arange(-500, 500) * np.pi / 2)
    x = np.concatenate([anything, near_roots, np.float32(generator.uniform(-7, 7, 200_000)), np.float32([np.inf])])
    sines, cosines = jax.jit(jax.vmap(lambda x: call_unrolled(lambda v: (jnp.sin(v[0]), jnp.cos(v[0])), x)))(x)
    with np.errstate(invalid="ignore"):
        exact = np.sin(x.astype(float)), np.cos(x.astype(float))
    np.testing.assert_allclose((sines, cosines), exact, rtol=2.4e-7, atol=5e-9)
    small = (np.abs(x) < 1) & (np.abs(x) > 1e-30)
    np.testing.assert_allclose(np.asarray(sines)[small], exact[0][small], rtol=2.4e-7)


def test_points_beyond_four_billion_are_new_ones():
    design = Plain(None, None, 512, open_source(jax.random.key(0)), long=True)

    @jax.jit
    def numbers(batch):
        source, rows = design.rows(batch, 1)
        return source._uniform(rows, 0, 1, np.float32)

    first, wrapped = numbers(np.uint32(0)), numbers(np.uint32(2**32 // design.size))
    assert abs(np.corrcoef(first.ravel(), wrapped.ravel())[0, 1]) < 4 / np.sqrt(design.size)


def test_short_functions_are_those_of_a_number_within_rounding():
    random = np.random.default_rng(0)
    x = (random.normal(size=4096) * 10.0 ** random.integers(-3, 3, 4096)).astype(np.float32)
    x[:9] = np.arange(-4, 5) * np.float32(0.7)

    def functions(x):
        return call_on_scalars(lambda x: (jnp.sin(x), jnp.cos(x), x % np.float32(0.7)), x)

    sines, cosines, rests = map(np.asarray, jax.jit(jax.vmap(functions))(np.append(x, np.inf).astype(np.float32)))
    assert np.isnan([sines[-1], cosines[-1], rests[-1]]).all()
    exact = x.astype(float)
    rounding = 3e-7 * (1 + abs(exact))
    assert np.all(abs(sines[:-1] - np.sin(exact)) < rounding)
    assert np.all(abs(cosines[:-1] - np.cos(exact)) < rounding)
    assert np.all(abs((rests[:-1] - exact + 0.35) % float(np.float32(0.7)) - 0.35) < rounding)
    assert np.all((rests[:-1] >= 0) & (rests[:-1] <= np.float32(0.7)))
