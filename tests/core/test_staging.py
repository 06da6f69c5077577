import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from jaxmc._core.derivatives import refuse_derivatives
from jaxmc._core.staging import stage
from tests.core.renaming import rename_every_primitive
from tests.helpers import jit_once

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
    assert float(jax.jit(jax.grad(lambda a: stage(lambda x: jnp.sum(a**2 * x), POINT)(X)))(3.0)) == 24


def forward_ruled(slope):
    function = jax.custom_jvp(lambda x: jnp.floor(x))
    function.defjvp(lambda x, t: (function(x[0]), slope * t[0]))
    return function


def backward_ruled(slope):
    function = jax.custom_vjp(lambda x: jnp.floor(x))
    function.defvjp(lambda x: (function(x), None), lambda _, g: (slope * g,))
    return function


def with_residual(slope):
    function = jax.custom_vjp(lambda x: (jnp.floor(x), x > 0))
    function.defvjp(lambda x: (function(x), slope), lambda kept, g: (kept * g[0],))
    return lambda x: function(x)[0]


def with_symbolic_zeros(slope):
    def rule(primals, tangents):
        is_alone = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
        return jnp.floor(primals[0]), (slope if is_alone else 1.0) * tangents[0]

    function = jax.custom_jvp(lambda x, y: jnp.floor(x))
    function.defjvp(rule, symbolic_zeros=True)
    return lambda x: function(x, lax.stop_gradient(x))


def integral_of(derivative):
    function = jax.custom_jvp(lambda x: jnp.floor(x))
    function.defjvp(lambda x, t: (function(x[0]), derivative(x[0]) * t[0]))
    return function


def relu_with(derivative):
    function = jax.custom_jvp(jax.nn.relu)
    function.defjvp(lambda x, t: (function(x[0]), derivative(x[0]) * t[0]))
    return function


def slope_of(function):
    return jax.grad(lambda x: function(x).sum())


# Each gives a function whose derivative of this order is `slope`, a number that only a rule knows.
RULES = {
    "jvp": (1, forward_ruled),
    "vjp": (1, backward_ruled),
    "residual": (1, with_residual),
    "symbolic zeros": (1, with_symbolic_zeros),
    "array": (1, lambda slope: forward_ruled(np.full(3, slope, np.float32))),
    "in jit": (1, lambda slope: jax.jit(backward_ruled(slope))),
    "in scan": (1, lambda slope: lambda x: lax.map(forward_ruled(slope), x)),
    "second": (2, lambda slope: integral_of(backward_ruled(slope))),
    "over JAX's": (2, lambda slope: relu_with(relu_with(lambda x: slope))),
    "third": (3, lambda slope: integral_of(integral_of(forward_ruled(slope)))),
}


@functools.partial(jit_once, static_argnums=1)
def differentiate(function, order):
    for _ in range(order):
        function = slope_of(function)
    return function(X)


@pytest.mark.parametrize("name", RULES)
def test_a_number_that_only_a_rule_captures_is_never_stale(name):
    order, make = RULES[name]
    assert same_program(make(2.0), make(2.0))
    for slope in 2.0, 5.0:
        np.testing.assert_array_equal(differentiate(stage(make(slope), POINT), order), slope)


def test_a_rule_under_a_new_name_is_never_stale(monkeypatch):
    rename_every_primitive(monkeypatch)
    assert not same_program(forward_ruled(2.0), forward_ruled(5.0))
    assert not same_program(backward_ruled(2.0), backward_ruled(5.0))


def test_a_callback_in_a_rule_is_never_stale():
    def make(slope):
        return integral_of(lambda x: jax.pure_callback(lambda x: np.full_like(x, slope), POINT, x))

    for slope in 2.0, 5.0:
        np.testing.assert_array_equal(differentiate(stage(make(slope), POINT), 1), slope)


def test_unchanged_rules_and_rules_that_refuse_reuse_their_program():
    def endless(x, n):
        function = jax.custom_jvp(lambda x: x**n)
        function.defjvp(lambda x, t: (x[0] ** n, n * endless(x[0], n - 1) * t[0]))
        return function(x)

    def make(scale):
        return lambda x: refuse_derivatives(jax.nn.softplus(scale * jax.nn.relu(x)) + endless(x, -1), "no derivative")

    assert same_program(make(2.0), make(5.0))


def test_a_mended_rule_gives_the_mended_local_energy():
    def local_energy(factor):
        gaussian = jax.custom_jvp(lambda x: -(x**2) / 2)
        gaussian.defjvp(lambda x, t: (gaussian(x[0]), -factor * x[0] * t[0]))
        return mc.vmc.local_energy(mc.vmc.Hamiltonian(lambda x: x * x / 2), lambda a, x: a * gaussian(x), 1.0, 2.0)

    assert [float(local_energy(factor)) for factor in (2, 1)] == [-5, 0.5]
