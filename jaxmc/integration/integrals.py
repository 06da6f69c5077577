"""Integrals over a box."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.kinds import find_kinds
from jaxmc._core.tree import PyTree, default_float
from jaxmc.integration.averaging import DEFAULT_POINTS, IntegrationOptions, Means, average, read_request
from jaxmc.integration.box import Box, read_bounds
from jaxmc.integration.integrand import Integrand, as_floats, stage_user, times
from jaxmc.integration.result import warn_about
from jaxmc.integration.variates import Control, fit_control, midpoint, pilot_source, read_control, subtract_control

_METHODS = "plain", "sobol", "halton", "vegas"


def integrate(
    key: Any,
    f: Callable[[jax.Array], PyTree],
    bounds: Any,
    *,
    n: int = DEFAULT_POINTS,
    method: str = "plain",
    antithetic: bool = False,
    control: Control | None = None,
    **options: Unpack[IntegrationOptions],
) -> Any:
    """The integral of `f` over a box, in constant memory, as an `Integral` or a pytree of them like the output of `f`.

    The value is differentiable in the bounds and in whatever `f` captures, if `f` is continuous.

    Args:
        key: A JAX key. For "plain" it may be a classic generator, whose numbers go to each point's axes in turn.
        f: Maps one point of shape (d,) to a number, an array or a pytree. Return a boolean for a region's volume.
        bounds: A (low, high) pair for each axis. An end may be infinite, and high below low changes the sign.
        n: The number of points. "sobol" needs a power of two; "vegas" spends a part on training.
        method: "plain"; "sobol" or "halton" for smooth functions; "vegas" for peaked ones.
        antithetic: Average each point with its mirror image through the centre, at two calls of `f` a point.
        control: A function like `f` and its exact integral. Their best-fitting multiple is taken out of `f`.
        **options: `rtol` and `atol`, which stop the run once the error is small enough, and `RunOptions`.

    >>> result = mc.integrate(jax.random.key(0), lambda x: x[0] ** 2, [(0, 3)], n=4096)
    >>> bool(abs(result.value - 9) < 4 * result.error), round(float(result.error), 1)
    (True, 0.1)
    """
    source, n, checked = read_request(key, n, method, _METHODS, options)
    if not isinstance(antithetic, bool):
        raise ValueError(f"antithetic is {antithetic!r}; use True or False")
    box, resolution = read_bounds(bounds)
    n_dimensions = len(box.anchor)
    point = jax.ShapeDtypeStruct((n_dimensions,), default_float())
    staged = stage_user("f", f, point)
    on_cube = functools.partial(_on_cube, box, antithetic)
    function = on_cube(staged)
    if control is not None:
        controls, known = read_control(control, point)
        both = on_cube(lambda x: (staged(x), controls(x)))
        slopes = fit_control(pilot_source(source), Integrand.of_cube(both, n_dimensions))

        def function(u: jax.Array) -> PyTree:
            values, found = both(u)
            return subtract_control(values, slopes, found - known() / jnp.where(box.volume == 0, 1, box.volume))

    if method == "vegas" or antithetic or control is not None:
        resolution = resolution.when_spread_is_hidden()
    reading = Means(box.volume, find_kinds(staged))
    results = average(source, Integrand.of_cube(function, n_dimensions), reading, resolution, n, method, checked)
    warn_about(results)
    return results


def _on_cube(box: Box, antithetic: bool, f: Callable[[jax.Array], PyTree]) -> Callable[[jax.Array], PyTree]:
    def at(u: jax.Array) -> PyTree:
        x, jacobian = box.place(u)
        return times(as_floats(f(x)), jacobian)

    def at_pair(u: jax.Array) -> PyTree:
        return midpoint(at(u), at(jnp.minimum(1 - u, 1 - jnp.finfo(u.dtype).epsneg)))

    return at_pair if antithetic else at
