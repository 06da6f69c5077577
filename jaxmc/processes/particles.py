"""Langevin dynamics: particles with inertia, friction and thermal noise."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, shapes_of, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.diffusions import Diffusion, read_substeps
from jaxmc.processes.ensemble import Paths, run_paths, warn
from jaxmc.processes.model import Numbers, fit_shape, read_floats, read_times, repeat_for, require_function
from jaxmc.rng.stream import Stream
from jaxmc.stats.flags import Flag, flag_if

_ADVICE = {Flag.NON_FINITE: "some paths became NaN or infinite; raise n_substeps, or check the potential"}


@struct
class _Langevin(Diffusion):
    """The BAOAB splitting of Leimkuhler and Matthews. The state carries the force, so a step needs just one."""

    potential: Staged
    mass: jax.Array
    friction: jax.Array
    temperature: jax.Array

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        position, velocity = self.initial
        return repeat_for(paths, (position, velocity, -jax.grad(self.potential)(position)))

    def move(self, state: PyTree, time: jax.Array, step: jax.Array, normals: jax.Array) -> PyTree:
        position, velocity, force = state
        lost = -jnp.expm1(-self.friction / self.mass * step)
        thermal = jnp.sqrt(lost * (2 - lost) * (self.temperature / self.mass))
        before = velocity + step / 2 / self.mass * force
        after = before + (thermal * normals - lost * before)
        position = position + step / 2 * (before + after)
        force = -jax.grad(self.potential)(position)
        return position, after + step / 2 / self.mass * force, force

    def read(self, state: PyTree) -> dict[str, jax.Array]:
        return {"position": state[0], "velocity": state[1]}

    def flags(self, state: PyTree) -> jax.Array:
        return flag_if(~((self.mass > 0) & (self.friction >= 0) & (self.temperature >= 0)).all(), Flag.NON_FINITE)


def langevin(
    key: jax.Array,
    potential: Callable[[jax.Array], ArrayLike],
    position: Numbers,
    times: Numbers,
    *,
    velocity: Numbers = 0.0,
    mass: Numbers = 1.0,
    friction: Numbers = 1.0,
    temperature: Numbers = 1.0,
    n_paths: int = 1000,
    n_substeps: int | None = None,
    n_kept: int = 0,
    observe: Callable[[dict[str, jax.Array]], PyTree] | None = None,
    **options: Unpack[RunOptions],
) -> Paths:
    """Simulate ``mass dv = -(grad potential + friction v) dt + sqrt(2 friction temperature) dW``, with k_B = 1.

    A path's state is a dict of its "position" and "velocity". `velocity`, `mass`, `friction` and `temperature` are
    numbers, or broadcast to the shape of `position`; the other arguments are those of `sde`. The result is
    differentiable, and its bias falls as ``1 / n_substeps**2``.

    >>> paths = mc.processes.langevin(jax.random.key(0), lambda x: x**2 / 2, 0.0, 30.0, mass=2.0, n_paths=4000)
    >>> round(float(paths.variance["velocity"].value), 1)  # temperature / mass
    0.5
    """
    require_function("potential", potential, "lambda x: jnp.sum(x**2) / 2")
    position = read_floats("position", position)
    times = read_times(times, position.dtype)
    given = {"velocity": velocity, "mass": mass, "friction": friction, "temperature": temperature}
    velocity, mass, friction, temperature = (fit_shape(name, value, position) for name, value in given.items())
    checks.positive("mass", mass)
    checks.non_negative("friction", friction)
    checks.non_negative("temperature", temperature)
    stepping = read_substeps(n_substeps, times, position.size), position.shape
    paths = run_paths(
        key,
        _Langevin((position, velocity), *stepping, _stage_potential(potential, position), mass, friction, temperature),
        times,
        label="langevin",
        n_paths=n_paths,
        n_kept=n_kept,
        observe=observe,
        options=options,
    )
    warn(paths.mean, advice=_ADVICE)
    return paths


def _stage_potential(potential: Callable[[jax.Array], ArrayLike], position: Any) -> Staged:
    staged = stage(lambda x: jnp.asarray(potential(x), x.dtype), shapes_of(position))
    if staged.output.shape:
        raise ValueError(f"potential returns shape {staged.output.shape}; return one number, such as the sum")
    return staged
