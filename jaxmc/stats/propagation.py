"""Errors of smooth functions of independent estimates."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.once import call_once, is_staged
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import as_inexact, is_traced, namespace
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if

# A function is straight enough if, this many errors away, it misses its tangent by under this share of the change.
_REACH = 2
_MOST_BEND = 0.25
_ROUNDINGS = 8
_ADVICE = {
    Flag.FEW_SAMPLES: "the function is far from straight within two errors, so its error bar is rough; take more "
    "samples, or apply it to the ends of interval()",
    Flag.NON_FINITE: "the function is NaN or infinite at this value; check its domain",
}


def propagate(function: Callable[..., Any], *estimates: Any) -> Estimate:
    """A smooth function of one estimate, or of several from runs with different keys, with its error.

    The errors add in quadrature, which is wrong for estimates of one run: use its `derive` for those. The result has
    the flags of its arguments, and ``few_samples`` if the function is far from straight within two errors.

    Args:
        function: Takes a number for each argument and returns one, using `jax.numpy`.
        *estimates: Estimates, and any exact numbers. Arrays broadcast, and are taken an element at a time.

    >>> mc.stats.propagate(lambda a, b: a - b, mc.Estimate(5.0, 0.03), mc.Estimate(2.0, 0.04))
    3.000(50)
    """
    checks.function("function", function, "lambda a, b: a / b")
    uncertain = list(filter(is_estimate, estimates))
    _check_independent(uncertain)
    arguments = [each if is_estimate(each) else checks.as_array(each) for each in estimates]
    _refuse_reduction(function, arguments)
    is_on_host = namespace(arguments) is np and not is_staged(arguments)
    # An exact solution or a reweighted estimate has more digits than float32.
    is_wide = is_on_host and any(np.result_type(each.value) != np.float32 for each in uncertain)
    with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
        result, new_flags = _propagate(function, arguments)
    if is_on_host and not is_traced(result):
        result = jax.device_get(result)
    warn_if_flagged(dataclasses.replace(result, flag_bits=new_flags), advice=_ADVICE)
    return result


def _check_independent(uncertain: list[Estimate]) -> None:
    if not uncertain:
        raise TypeError("propagate got no Estimate; pass each as an argument of its own, after the function")
    if len(set(map(id, uncertain))) < len(uncertain):
        raise ValueError("propagate got one estimate twice, as if independent; pass it once and use it twice")
    if any(jnp.iscomplexobj(each.value) for each in uncertain):
        raise TypeError("propagate got a complex estimate; estimate its real and imaginary parts apart")


def _refuse_reduction(function: Callable[..., Any], arguments: list[Any]) -> None:
    """Taken an element at a time, `jnp.mean` would return the elements themselves."""
    wholes = [jax.ShapeDtypeStruct(np.shape(each), np.float32) for each in arguments]
    if not any(whole.shape for whole in wholes):
        return
    try:
        shape = jax.eval_shape(lambda *arrays: function(*arrays), *wholes).shape
    except Exception:
        return  # It need not work on arrays.
    if shape == () and any(is_estimate(each) and each.shape for each in arguments):
        raise ValueError(
            "function makes one number of an array, but it gets one element at a time; if the elements are "
            "independent pass them apart, as in propagate(lambda *x: sum(x) / len(x), *estimate), and else use derive"
        )


def _propagate(function: Callable[..., Any], arguments: list[Any]) -> tuple[Estimate, jax.Array]:
    uncertain = list(filter(is_estimate, arguments))
    exact = [jnp.asarray(each) for each in arguments if not is_estimate(each)]

    def of_numbers(values: jax.Array, constants: list[jax.Array]) -> jax.Array:
        sources = {True: iter(values), False: iter(constants)}
        returned = function(*(next(sources[is_estimate(each)]) for each in arguments))
        if is_estimate(returned) or np.shape(returned) != () or jnp.iscomplexobj(returned):
            raise ValueError(
                "function must return one real number, as it gets one element at a time; "
                "pass any array or estimate that it needs as a further argument"
            )
        return as_inexact(returned)

    dtype = jnp.result_type(float, *(jnp.result_type(each.value) for each in uncertain))
    values = jax.ShapeDtypeStruct((len(uncertain),), dtype)
    constants = [jax.ShapeDtypeStruct((), each.dtype) for each in exact]
    return call_once(_each_element, stage(of_numbers, values, constants), uncertain, exact)


def _each_element(function: Staged, uncertain: list[Estimate], exact: list[jax.Array]) -> tuple[Estimate, jax.Array]:
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((uncertain, exact))))
    dtype = jnp.result_type(float, *(each.value.dtype for each in uncertain))

    def flat(leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(leaf, shape).ravel()

    def side_by_side(name: str, dtype: Any = dtype) -> jax.Array:
        return jnp.stack([flat(getattr(each, name)).astype(dtype) for each in uncertain], -1)

    floats = {name: side_by_side(name) for name in ("value", "error", "ess", "dof")}
    inputs = Estimate(**floats, flag_bits=side_by_side("flag_bits", np.uint32))
    found = jax.vmap(functools.partial(_one_element, function))(inputs, list(map(flat, exact)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), found)


def _one_element(function: Staged, inputs: Estimate, constants: list[jax.Array]) -> tuple[Estimate, jax.Array]:
    """The result, and those of its flags that are the function's doing."""

    def at(values: jax.Array) -> jax.Array:
        return function(values, constants).astype(values.dtype)

    value, slopes = jax.value_and_grad(at)(inputs.value)
    terms = jnp.where(inputs.error == 0, 0, slopes * inputs.error)
    # Squares of terms near 1e-25 are beyond float32.
    unit = jnp.maximum(jnp.abs(terms).max(), jnp.finfo(value.dtype).tiny)
    squares = (terms / unit) ** 2
    error = unit * jnp.sqrt(squares.sum())
    # Welch and Satterthwaite's rule.
    dof = jnp.where(error > 0, squares.sum() ** 2 / jnp.sum(squares**2 / inputs.dof), inputs.dof.min())

    moves = _REACH * _directions(len(terms)).astype(value.dtype)
    changes = jax.vmap(lambda move: at(inputs.value + move * inputs.error))(moves) - value
    bends = changes - jnp.sum(moves * terms[None], 1)
    rounding = _ROUNDINGS * jnp.finfo(value.dtype).eps * (jnp.abs(value) + jnp.nansum(jnp.abs(slopes * inputs.value)))
    is_straight = jnp.all(jnp.abs(bends) <= _MOST_BEND * _REACH * error + rounding)
    is_bent = ~is_straight & jnp.isfinite(value) & jnp.isfinite(inputs.error).all()
    error = jnp.where(is_bent, jnp.fmax(error, jnp.nanmax(jnp.abs(changes)) / _REACH), error)

    inherited = jnp.bitwise_or.reduce(inputs.flag_bits)
    result = make_estimate(value, error, inputs.ess.min(), dof, inherited | flag_if(is_bent, Flag.FEW_SAMPLES))
    return result, result.flag_bits & ~inherited


def _directions(n: int) -> np.ndarray:
    """Both ways along each axis and along the diagonal, where a product bends."""
    forwards = np.vstack([np.eye(n), np.full(n, n**-0.5)])
    return np.vstack([forwards, -forwards])
