"""A CPU always multiplies at full precision, so these read what an accelerator would be asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from jaxmc._core.staging import stage
from tests.lowered import precisions_of

MATRIX = np.float32([[2, 1, 0], [1, 3, 1], [0, 1, 4]])
X = np.float32([0.5, -1, 2])


def quadratic(x):
    return x @ MATRIX @ x


@jax.custom_vjp
def with_backward_rule(x):
    return jnp.sum(x**2)


with_backward_rule.defvjp(lambda x: (with_backward_rule(x), x), lambda x, change: (change * (MATRIX @ x),))


@jax.custom_jvp
def with_forward_rule(x):
    return jnp.sum(x**2)


with_forward_rule.defjvp(lambda xs, changes: (with_backward_rule(*xs), xs[0] @ MATRIX @ changes[0]))


def in_loop_and_branch(x):
    def turn(total, _):
        return total + lax.cond(x[0] > 0, jax.jit(with_backward_rule), jnp.sum, x), None

    return lax.scan(turn, 0.0, length=2)[0]


def traced_earlier():
    _, linear = jax.linearize(quadratic, X)
    return lambda x: linear(x) ** 2


FUNCTIONS = {
    "product": lambda: quadratic,
    "jitted": lambda: jax.jit(quadratic),
    "convolution": lambda: lambda x: jnp.convolve(x, x).sum(),
    "forward rule": lambda: with_forward_rule,
    "backward rule": lambda: with_backward_rule,
    "rule in a loop": lambda: in_loop_and_branch,
    "traced earlier": traced_earlier,
}


@pytest.mark.parametrize("make", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_staged_function_and_its_derivative_multiply_at_full_precision(make):
    function = make()
    alone = jax.value_and_grad(function)
    assert "DEFAULT" in precisions_of(alone, X)
    staged = jax.value_and_grad(stage(function, X))
    assert precisions_of(staged, X) == {"HIGHEST"}
    np.testing.assert_allclose(jax.jit(staged)(X)[1], jax.jit(alone)(X)[1], rtol=1e-6)


def integral_and_slope(function):
    def integral(scale):
        return mc.integrate(jax.random.key(0), lambda x: function(scale * x), [(0, 1)] * 3, n=512).value

    return jax.value_and_grad(integral)


def test_a_precision_that_the_user_asks_for_is_kept():
    def by_argument(x):
        return jnp.dot(x, x, precision="default")

    def by_block(x):
        with jax.default_matmul_precision("tensorfloat32"):
            return quadratic(x)

    assert precisions_of(jax.grad(stage(by_argument, X)), X) == {"DEFAULT"}
    assert precisions_of(jax.grad(stage(by_block, X)), X) == {"HIGH"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions_of(jax.grad(stage(lambda x: quadratic(x) + with_backward_rule(x), X)), X) == {"HIGH"}
    assert jax.config.jax_default_matmul_precision is None


def test_another_default_is_another_program():
    with jax.default_matmul_precision("bfloat16"):
        coarse = stage(quadratic, X)
    assert coarse.code != stage(quadratic, X).code
    assert stage(quadratic, X).code == stage(quadratic, X).code


@pytest.mark.release
def test_the_configured_default_and_the_callers_gradient_reach_a_job():
    assert precisions_of(integral_and_slope(with_backward_rule), 1.0) == {"HIGHEST"}
    jax.config.update("jax_default_matmul_precision", "tensorfloat32")
    try:
        assert "HIGH" in precisions_of(integral_and_slope(with_backward_rule), 1.0)
    finally:
        jax.config.update("jax_default_matmul_precision", None)
