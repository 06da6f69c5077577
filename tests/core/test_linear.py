import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._core.derivatives import refuse_derivatives_by
from jaxmc._core.linear import linear_map

MATRIX = np.arange(6, dtype=np.float32).reshape(2, 3)


@jax.custom_jvp
def product(scale, x):
    return scale * MATRIX @ x


@product.defjvp
def _(primals, tangents):
    like = jax.ShapeDtypeStruct((2,), np.float32)
    ways = (lambda scale, x: scale * MATRIX @ x), (lambda scale, weights: weights @ (scale * MATRIX))
    return product(*primals), linear_map(*ways, primals[0], tangents[1], like)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_linear_map_is_batched_and_transposed_inside_or_outside_a_batch(jacobian):
    scales = jnp.array([1.0, -2.0])
    wanted = np.asarray(scales)[:, None, None] * MATRIX
    outside = jacobian(lambda x: jax.vmap(product, (0, None))(scales, x))
    inside = jax.jit(jax.vmap(jacobian(product, 1), (0, None)))
    np.testing.assert_array_equal(outside(jnp.ones(3)), wanted)
    np.testing.assert_array_equal(inside(scales, jnp.ones(3)), wanted)


def test_what_has_no_derivative_may_be_carried_along_but_is_never_zero():
    def pair(x):
        return x**2, refuse_derivatives_by(x, jnp.ones(2), "no slope")

    assert jax.grad(jax.jit(pair), has_aux=True)(3.0)[0] == 6
    assert np.isnan(jax.jacfwd(pair)(3.0)[1]).all()
    with pytest.raises(TypeError, match="no slope"):
        jax.grad(lambda x: pair(x)[1].sum())(3.0)
