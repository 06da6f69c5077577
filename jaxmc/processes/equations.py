"""Itô equations dx = drift dt + noise dW, by the Euler-Maruyama and Milstein schemes."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.special import polygamma

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, shapes_of, static, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, read_floats, read_times
from jaxmc.processes.diffusions import Diffusion, Steps, read_substeps
from jaxmc.processes.ensemble import Paths, warn_of_paths
from jaxmc.processes.precision import nudged
from jaxmc.processes.process import repeat_for
from jaxmc.processes.stepping import STEP_ADVICE, run_in_steps, steepest_slope
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.flags import Flag

Coefficient = Callable[[jax.Array, jax.Array], ArrayLike]
_MOST_UNROLLED = 8
_ADVICE = {Flag.NON_FINITE: "some paths became NaN or infinite; raise n_substeps, or keep x where drift and noise hold"}


@struct
class _Equation(Diffusion):
    """The state is a `Sum`, so that increments far below the spacing of floats at x still add up."""

    drift: Staged
    noise: Staged

    def start(self, stream: Stream, paths: jax.Array) -> Sum:
        return Sum.of(repeat_for(paths, self.initial))

    def fastest_rate(self) -> jax.Array:
        x = self.initial
        time = jnp.zeros((), x.dtype)

        def typical_kick(x: jax.Array) -> jax.Array:
            noise = self.noise(time, x)
            return noise if noise.ndim == x.ndim else noise.sum(-1)

        return jnp.maximum(steepest_slope(lambda x: self.drift(time, x), x), steepest_slope(typical_kick, x) ** 2)

    def is_noisy(self) -> jax.Array:
        noise = self.noise(np.zeros((), self.initial.dtype), self.initial)
        return (noise != 0).reshape(*self.initial.shape, -1).any(-1)

    def reads_time(self) -> bool:
        return _reads_time(self.drift) or _reads_time(self.noise)


def _reads_time(coefficient: Staged) -> bool:
    jaxpr = coefficient.code.jaxpr
    time = jaxpr.invars[-2]
    used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return any(atom is time for atom in used)


@struct
class _Euler(_Equation):
    def move(self, state: Sum, time: jax.Array, step: jax.Array, normals: jax.Array) -> Sum:
        x = state.total
        noise = self.noise(time, x)
        increments = jnp.sqrt(step) * normals
        kick = noise * increments if noise.ndim == x.ndim else _times(noise, increments)
        return nudged(state, self.drift(time, x) * step + kick)


@struct
class _Milstein(_Equation):
    """Its noise is always a matrix, with a column for each Brownian motion."""

    n_area_terms: int = static()

    @property
    def operations(self) -> int:
        """The noise is differentiated along each Brownian motion, and each pair of them has an area."""
        return super().operations * self.noise_shape[-1]

    def move(self, state: Sum, time: jax.Array, step: jax.Array, normals: jax.Array) -> Sum:
        x = state.total
        noise, slope = jax.linearize(lambda x: self.noise(time, x), x)
        integrals = step * _double_integrals(normals, self.n_area_terms)
        correction = jax.vmap(lambda column, row: _times(slope(column), row), (-1, 0))(noise, integrals).sum(0)
        kick = _times(noise, jnp.sqrt(step) * normals[0])
        return nudged(state, self.drift(time, x) * step + kick + correction)


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The product along the last axis. Written out, a short one fuses with its neighbours."""
    if len(vector) > _MOST_UNROLLED:
        return jnp.matmul(matrix, vector, precision="highest")
    return sum((matrix[..., i] * vector[i] for i in range(1, len(vector))), matrix[..., 0] * vector[0])


def _double_integrals(normals: jax.Array, n_terms: int) -> jax.Array:
    """Entry (j, k) is the integral of W_j dW_k over a unit step whose increments are ``normals[0]``.

    The antisymmetric part, the Lévy area, is a Fourier series. Its tail is replaced by Gaussians with the same
    covariance, after Mrongowius and Rößler.
    """
    increments = normals[0]
    dtype = normals.dtype
    symmetric = (jnp.outer(increments, increments) - jnp.eye(len(increments), dtype=dtype)) / 2
    if n_terms == 0:
        return symmetric
    _, cosines, sines, (along,), across = jnp.split(normals, np.cumsum([1, n_terms, n_terms, 1]))
    weighted = cosines / np.arange(1, n_terms + 1, dtype=dtype)[:, None]
    shifted = sines - math.sqrt(2) * increments[None]
    series = (weighted[:, :, None] * shifted[:, None, :]).sum(0)
    tail_size = math.sqrt(2 * polygamma(1, n_terms + 1))
    tail = tail_size * (jnp.outer(increments, along) + jnp.tril(across, -1))
    whole = series + tail
    return symmetric + (whole - whole.T) / (2 * math.pi)


def sde(
    key: jax.Array,
    drift: Coefficient,
    noise: Coefficient,
    initial: Numbers,
    times: Numbers,
    *,
    n_paths: int = 1000,
    n_substeps: int | None = None,
    method: str = "euler",
    n_kept: int = 0,
    observe: Callable[[jax.Array], PyTree] | None = None,
    **options: Unpack[RunOptions],
) -> Paths:
    """Simulate the Itô equation ``dx = drift(t, x) dt + noise(t, x) dW`` from time 0.

    The result is differentiable in `initial`, `times` and whatever the functions capture. Its error bars are
    statistical. The bias of the time step, which falls as ``1 / n_substeps``, is measured on a few more paths, and an
    estimate whose bias exceeds its error is flagged ``step_bias``.

    Args:
        key: A JAX key.
        drift: Returns a scalar, or an array shaped like x.
        noise: Returns a scalar or an array shaped like x, to give each component a Brownian motion of its own; or
            shape ``(*x.shape, m)``, to mix m of them.
        initial: x at time 0: a number or an array.
        times: When to look at x.
        n_paths: Independent paths.
        n_substeps: Equal steps from each requested time to the next. By default about 1,000 steps in all, or up
            to 1,024 times as many if the rates of the equation or the measured bias call for them.
        method: "euler", of strong order 1/2, or "milstein", of strong order 1. Both have weak order 1.
        n_kept: How many paths to return in `samples`.
        observe: Maps one x to a pytree of arrays. By default x itself.
        **options: See `jaxmc.engine.RunOptions`.

    >>> paths = mc.processes.sde(jax.random.key(0), lambda t, x: -x, lambda t, x: 1.0, 2.0, 5.0, n_paths=4000)
    >>> round(float(paths.variance.value), 1)
    0.5
    """
    checks.choice("method", method, ("euler", "milstein"))
    checks.function("drift", drift, "lambda t, x: -x")
    checks.function("noise", noise, "lambda t, x: 1.0")
    initial = read_floats("initial", initial)
    times = read_times(times, initial.dtype)
    make_scheme = _euler if method == "euler" else _milstein
    process = make_scheme(drift, noise, initial, times, n_substeps)
    paths = run_in_steps(
        key,
        process,
        times,
        label=f"sde ({method})",
        may_refine=n_substeps is None,
        n_paths=n_paths,
        n_kept=n_kept,
        observe=observe,
        options=options,
    )
    warn_of_paths(paths, _ADVICE | STEP_ADVICE)
    return paths


def _euler(drift: Coefficient, noise: Coefficient, initial: Any, times: Any, n_substeps: int | None) -> Diffusion:
    staged = _stage("noise", noise, initial)
    shape = staged.output.shape[initial.ndim :] or initial.shape
    n_substeps = read_substeps(n_substeps, times, math.prod(shape))
    return _Euler(initial, Steps(n_substeps), shape, _stage("drift", drift, initial), staged)


def _milstein(drift: Coefficient, noise: Coefficient, initial: Any, times: Any, n_substeps: int | None) -> Diffusion:
    staged = _stage("noise", noise, initial)

    def as_matrix(time: jax.Array, x: jax.Array) -> jax.Array:
        value = staged(time, x)
        return value if value.ndim > x.ndim else jnp.diag(value.ravel()).reshape(*x.shape, x.size)

    matrix = _stage("noise", as_matrix, initial)
    m = matrix.output.shape[-1]
    n_steps = read_substeps(n_substeps, times) * times.size
    # With this many terms the error of the areas is no larger than that of the scheme.
    n_terms = math.ceil(math.sqrt(m * n_steps / 12) / math.pi) if m > 1 else 0
    shape = (2 + 2 * n_terms + m if n_terms else 1, m)
    n_substeps = read_substeps(n_substeps, times, math.prod(shape))
    return _Milstein(initial, Steps(n_substeps), shape, _stage("drift", drift, initial), matrix, n_terms)


def _stage(name: str, function: Coefficient, initial: Any) -> Staged:
    def checked(time: jax.Array, x: jax.Array) -> jax.Array:
        value = jnp.asarray(function(time, x), x.dtype)
        if value.shape in ((), x.shape):
            return jnp.broadcast_to(value, x.shape)
        if name == "noise" and value.shape[:-1] == x.shape and value.size:
            return value
        matrix = ", or that shape and an axis of Brownian motions" if name == "noise" else ""
        raise ValueError(f"{name} returns shape {value.shape}; return a scalar, or the shape {x.shape} of x{matrix}")

    return stage(checked, jax.ShapeDtypeStruct((), initial.dtype), shapes_of(initial))
