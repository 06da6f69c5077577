import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from jaxmc._core.jaxprs import batching_rules, primitives
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.jaxprs.jumps import reaches_comparison
from jaxmc._core.jaxprs.kinds import find_kinds
from jaxmc._core.jaxprs.walk import inner_programs, jaxpr_of
from jaxmc._core.staging import stage
from jaxmc.integration.unroll import CannotUnroll, call_unrolled
from tests.core.renaming import new_primitive, rename_every_primitive
from tests.helpers import assert_within, jit_once

WALKERS = np.random.default_rng(0).normal(size=(4, 5)).astype(np.float32)
POINT = jax.ShapeDtypeStruct((4,), np.float32)
NUMBER = jax.ShapeDtypeStruct((), np.float32)

# Both have derivatives that differ from those of what they compute.
forward_ruled = jax.custom_jvp(lambda x: jnp.floor(x))
forward_ruled.defjvp(lambda x, t: (forward_ruled(x[0]), jnp.cos(x[0]) * t[0]))
backward_ruled = jax.custom_vjp(lambda x: jnp.floor(x))
backward_ruled.defvjp(lambda x: (backward_ruled(x), x), lambda x, g: (3 * x * g,))


def every_primitive(x):
    unary = "neg sin cos square exp exp2 expm1 logistic erf erfc tan atan sinh cosh tanh asinh lgamma log log1p sqrt"
    unary += (
        " rsqrt asin acos acosh atanh erf_inv sign floor ceil round abs is_finite stop_gradient cumsum cumprod sort"
    )
    binary = "add sub mul div pow max min lt le gt ge rem atan2 eq ne"
    matrix = jnp.stack([x, x, x, x])
    mask = x > 0
    z = lax.complex(x, x)
    return (
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(x, x) for name in binary.split()],
        (x**3, lax.clamp(x, x, x), jnp.copy(x), x.astype(int), jax.grad(lambda x: jnp.sum(x * x))(x)),
        (mask & mask, mask | mask, ~mask, mask ^ mask, jnp.where(mask, x, x)),
        (x.sum(), x.prod(), x.max(), x.min(), mask.all(), mask.any(), z.real, z.imag, z.conj()),
        (x[0], x.reshape(2, 2).T, jnp.concatenate([x, x]), jnp.unstack(x), jnp.split(x, 2), jnp.pad(x, 1), x[::-1]),
        (x @ x, jnp.convolve(x, x), jnp.linalg.solve(matrix, x), jnp.linalg.cholesky(matrix)),
        (x[np.array([0, 2])], x.at[np.array([0, 2])].set(1.0), x.at[np.array([0, 2])].add(1.0)),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, [mask.sum()], [2]), [mask.sum()]),
        (forward_ruled(x), backward_ruled(x), jax.checkpoint(jnp.sin)(x), lax.cond(mask[0], jnp.sin, jnp.cos, x)),
        (lax.map(jnp.sin, x), lax.while_loop(jnp.any, jnp.logical_not, mask)),
    )


def equations_in(program):
    for equation in jaxpr_of(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations_in(inner)


def test_every_known_name_is_traced_with_the_known_parameters():
    equations = list(equations_in(jax.make_jaxpr(every_primitive)(POINT)))
    assert {primitives.name_of(equation) for equation in equations} - {None} == primitives.KNOWN
    changed = [each for each in equations if each.primitive.name in primitives.KNOWN and not primitives.name_of(each)]
    assert not changed
    assert {*primitives.PARAMETERS, *batching_rules.RULES} <= primitives.KNOWN


def test_the_parameters_that_only_estimate_a_cost_keep_their_names():
    looped = stage(lambda x: lax.scan(lambda x, _: (jnp.sin(x), None), x, length=100)[0], POINT)
    assert looped.operations == 400


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(np.asarray(a, complex), np.asarray(b, complex), rtol=1e-5, atol=1e-5)


def unrolled_or_whole(function):
    def call(x):
        try:
            return call_unrolled(function, *x)
        except CannotUnroll:
            return function(x)

    return jax.vmap(call, -1, -1)


def assert_like_vmap(function, measure=lambda mapped: mapped):
    ways = jax.vmap(function, -1, -1), each_walker(function), unrolled_or_whole(function)
    wanted, *others = jit_once(lambda x: [measure(way)(x) for way in ways])(WALKERS)
    for found in others:
        assert_same(found, wanted)


def with_two_derivatives(mapped):
    gradient = jax.grad(lambda x: jnp.sum(mapped(x) ** 2))
    return lambda x: (mapped(x), gradient(x), jax.grad(lambda x: jnp.sum(gradient(x) ** 2))(x))


def with_rules(x):
    return jax.jit(forward_ruled)(x[0]) * x[1] + backward_ruled(x[2]) + jax.nn.relu(x @ x - 3) + forward_ruled(1.5)


def test_custom_derivative_rules_are_kept():
    assert_like_vmap(with_rules, with_two_derivatives)


def test_renamed_primitives_change_no_value_or_derivative(monkeypatch):
    rename_every_primitive(monkeypatch)
    assert_like_vmap(with_rules, with_two_derivatives)
    assert find_kinds(stage(lambda x: x - x, POINT)) == ("other",)
    assert moves_a_wall(lambda a, x: a * x)


def test_unknown_primitives_and_parameters_change_no_value_or_derivative():
    unknown = new_primitive("unheard_of", jnp.cumsum)
    renamed = new_primitive("reshape", lambda x: lax.reshape(x, (4,), (1, 0)), new_sizes=(4,), order=(1, 0))
    extended = new_primitive("reduce_sum", lambda x: x.sum() + 2, axes=(0,), initial=2)
    call = new_primitive("jit", jnp.tanh, body=None)
    assert_like_vmap(lambda x: unknown(x) * renamed(x.reshape(2, 2)), with_two_derivatives)
    assert_like_vmap(lambda x: extended(x) * call(x[0]), with_two_derivatives)
    assert find_kinds(stage(lambda x: (unknown(x), extended(x), call(x), x.sum()), POINT)) == (
        *("other", "other", "other", "analytic"),
    )


def as_type(x, dtype):
    if dtype is bool:
        return x > 0
    whole = jnp.round(2 * jnp.abs(x))
    return whole * (1 + 2j) if dtype is np.complex64 else whole.astype(dtype)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int32, jnp.bfloat16, np.complex64])
def test_random_dots_sums_and_products_of_every_type_equal_vmap(dtype):
    generator = np.random.default_rng(np.dtype(dtype).num)
    sides = [(2, 2), (0, 3), (3, 0), (1, generator.integers(1, 5))]
    places = generator.integers(0, 4, 3)

    def arithmetic(x, n_rows, n_columns):
        vector = as_type(x, dtype)
        matrix = vector[: n_rows * n_columns].reshape(n_rows, n_columns)
        return matrix @ matrix.T, matrix.sum(0), matrix.prod(1), matrix.sum(dtype=dtype), vector @ vector

    def scattered(x):
        vector = as_type(x, dtype)
        square = vector.reshape(2, 2)
        added = None if dtype is bool else vector.at[places].add(vector[1:])
        return added, jnp.einsum("ij,ij->i", square, square)

    functions = [scattered, *(lambda x, each=each: arithmetic(x, *each) for each in sides)]
    ways = (lambda f: jax.vmap(f, -1, -1)), each_walker, unrolled_or_whole
    wanted, *others = jit_once(lambda x: [[way(f)(x) for f in functions] for way in ways])(WALKERS)
    for found in others:
        assert_same(found, wanted)


def test_a_boolean_dot_is_integrated():
    found = mc.integrate(jax.random.key(0), lambda x: (x[:2] < 0.5) @ (x[2:] < 0.5), [(0, 1)] * 4, n=2**14)
    assert_within(found, 1 - 0.75**2)


def test_a_boolean_dot_in_a_potential_reaches_the_local_energy():
    hamiltonian = mc.vmc.Hamiltonian(lambda x: jnp.sum(x**2) / 2 + (x > 0) @ (x > 0))

    def local_energy(x):
        return mc.vmc.local_energy(hamiltonian, lambda _, x: -jnp.sum(x**2) / 2, None, x)

    walkers = np.float32([[-1, -1, 2], [-2, 1, 1]])
    np.testing.assert_allclose(jit_once(each_walker(local_energy))(walkers), [1, 2, 2], rtol=1e-6)


def test_kinds_are_followed_into_calls_but_not_through_loops():
    def function(x):
        difference, clipped = jax.jit(lambda x: (x - x, jnp.maximum(x, 0)))(x)
        return difference, clipped, x > 0, lax.map(jnp.sin, x), jnp.exp(2.0)

    assert find_kinds(stage(function, POINT)) == ("analytic", "other", "indicator", "other", "analytic")


def moves_a_wall(function):
    return reaches_comparison(function, (NUMBER, NUMBER), [True])


ruled_wall = jax.custom_jvp(lambda gap: jnp.where(gap > 0, gap, -jnp.inf))
ruled_wall.defjvp(lambda x, t: (ruled_wall(x[0]), t[0]))
WALLS = {
    "comparison": lambda a, x: jnp.where(x < a, 0, jnp.inf),
    "sign": lambda a, x: jnp.log(1 + jnp.sign(a - x)),
    "floor": lambda a, x: jnp.floor(x / a),
    "integer": lambda a, x: (x / a).astype(int),
    "sign bit": lambda a, x: jnp.signbit(a - x),
    "argmax": lambda a, x: jnp.argmax(jnp.stack([a, x])),
    "maximum": lambda a, x: jnp.log(jnp.maximum(a - x, 0)),
    "relu": lambda a, x: jax.nn.relu(a - x) ** -2,
    "equality": lambda a, x: jnp.minimum(x, a) == a,
    "nan": lambda a, x: jnp.nan_to_num(jnp.log(a - x), nan=-jnp.inf),
    "rule": lambda a, x: ruled_wall(a - x),
    "loop": lambda a, x: lax.fori_loop(0, 2, lambda _, c: (jnp.maximum(a - x, 0), jnp.log(c[0])), (x, x))[1],
    "unknown": lambda a, x: new_primitive("unheard_of", jnp.sign)(a - x),
}
NO_WALLS = {
    "fixed": lambda a, x: jnp.where((x > 0) & (a > 0), jnp.log(x) - a * x, -jnp.inf),
    "network": lambda a, x: jnp.tanh(jax.nn.softplus(a * x)) ** 2,
    "mixture": lambda a, x: jax.nn.logsumexp(jnp.stack([a * x, -a * x])),
    "determinant": lambda a, x: jnp.linalg.slogdet(jnp.exp(a * x * np.eye(4, dtype=np.float32)))[1],
    "loop": lambda a, x: lax.fori_loop(0, 3, lambda _, y: jnp.sin(a * y), x),
}


@pytest.mark.parametrize("name", WALLS)
def test_a_moving_wall_is_found_however_it_is_written(name):
    assert moves_a_wall(WALLS[name])


@pytest.mark.parametrize("name", NO_WALLS)
def test_smooth_functions_and_fixed_walls_move_no_wall(name):
    assert not moves_a_wall(NO_WALLS[name])
