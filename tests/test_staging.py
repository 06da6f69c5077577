import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import stage

POINT = jax.ShapeDtypeStruct((3,), np.float32)
X = np.array([-1, 2, 3], np.float32)


def same_program(f, g):
    return jax.tree.structure(stage(f, POINT)) == jax.tree.structure(stage(g, POINT))


def test_new_numbers_are_inputs_of_the_same_program():
    def make(scale, shift):
        return lambda x: jnp.where(x > 0, scale * jax.nn.relu(x), -1.0) + shift

    assert same_program(make(2.0, np.ones(3)), make(0.5, np.zeros(3)))
    np.testing.assert_allclose(stage(make(0.5, np.arange(3.0)), POINT)(X), [-1, 2, 3.5])


def test_different_operations_are_different_programs():
    assert not same_program(jnp.sin, jnp.cos)
    assert not same_program(lambda x: x**0.5, lambda x: x**1.5)
    assert not same_program(lambda x: x[0], lambda x: x[1])


def test_numbers_hidden_in_an_inner_jit_are_never_stale():
    call = jax.jit(lambda function, x: function(x))
    for weights in (np.ones(3, np.float32), np.arange(3, dtype=np.float32)):
        inner = jax.jit(lambda x, weights=weights: 2.0 * x * weights)
        np.testing.assert_allclose(call(stage(inner, POINT), X), 2 * X * weights)


def test_a_changed_variable_is_seen_by_the_same_function():
    settings = {"scale": 1.0}

    def function(x):
        return settings["scale"] * x

    stage(function, POINT)
    settings["scale"] = 3.0
    np.testing.assert_allclose(stage(function, POINT)(X), 3 * X)


def test_functions_that_differ_only_in_their_derivative_rule_are_different_programs():
    one, other = jax.custom_jvp(jnp.sin), jax.custom_jvp(jnp.sin)
    one.defjvp(lambda x, t: (jnp.sin(x[0]), t[0]))
    other.defjvp(lambda x, t: (jnp.sin(x[0]), 2 * t[0]))
    assert same_program(one, one)
    assert not same_program(one, other)


def test_captured_tracers_are_differentiated():
    assert jax.grad(lambda a: stage(lambda x: jnp.sum(a**2 * x), POINT)(X))(3.0) == 24
