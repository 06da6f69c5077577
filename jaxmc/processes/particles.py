"""Langevin dynamics: particles with inertia, friction and thermal noise."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, shapes_of, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, fit_shape, read_floats, read_times
from jaxmc.processes.diffusions import Diffusion, Steps, read_substeps
from jaxmc.processes.ensemble import Paths, warn_of_paths
from jaxmc.processes.precision import nudged
from jaxmc.processes.process import repeat_for
from jaxmc.processes.stepping import STEP_ADVICE, run_in_steps, steepest_slope
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.flags import Flag, flag_if

_ADVICE = {Flag.NON_FINITE: "some paths became NaN or infinite; raise n_substeps, or check the potential"}


class _State(NamedTuple):
    position: Sum
    velocity: Sum
    force: jax.Array


@struct
class _Langevin(Diffusion):
    """The BAOAB splitting of Leimkuhler and Matthews. The state carries the force, so a step needs just one."""

    potential: Staged
    mass: jax.Array
    friction: jax.Array
    temperature: jax.Array
    weak_order: ClassVar[int] = 2

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        position, velocity = self.initial
        return repeat_for(paths, _State(Sum.of(position), Sum.of(velocity), -jax.grad(self.potential)(position)))

    def move(self, state: _State, time: jax.Array, step: jax.Array, normals: jax.Array) -> _State:
        half_kick = step / 2 / self.mass
        lost = -jnp.expm1(-self.friction / self.mass * step)
        thermal = jnp.sqrt(lost * (2 - lost)) * (jnp.sqrt(self.temperature) / jnp.sqrt(self.mass))
        kicked = nudged(state.velocity, half_kick * state.force)
        from_bath = thermal * normals - lost * kicked.total
        position = nudged(state.position, step * (kicked.total + from_bath / 2))
        force = -jax.grad(self.potential)(position.total)
        return _State(position, nudged(kicked, from_bath + half_kick * force), force)

    def fastest_rate(self) -> jax.Array:
        position, _ = self.initial
        return jnp.sqrt(steepest_slope(lambda x: jax.grad(self.potential)(x) / self.mass, position))

    def hidden_rate(self) -> Any:
        """Over longer steps the scheme runs the clock too fast, and both a step and its half may reach equilibrium."""
        return (self.friction / self.mass).max()

    def is_noisy(self) -> dict[str, jax.Array]:
        return dict.fromkeys(("position", "velocity"), (self.friction > 0) & (self.temperature > 0))

    def read(self, state: _State) -> dict[str, Sum]:
        return {"position": state.position, "velocity": state.velocity}

    def flags(self, state: _State) -> jax.Array:
        is_physical = (self.mass > 0) & (self.friction >= 0) & (self.temperature >= 0)
        return flag_if(~is_physical.all(), Flag.NON_FINITE)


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
    differentiable, and its bias falls as ``1 / n_substeps**2`` once a step is shorter than ``mass / friction``.

    >>> paths = mc.processes.langevin(jax.random.key(0), lambda x: x**2 / 2, 0.0, 30.0, mass=2.0, n_paths=4000)
    >>> round(float(paths.variance["velocity"].value), 1)  # temperature / mass
    0.5
    """
    checks.function("potential", potential, "lambda x: jnp.sum(x**2) / 2")
    position = read_floats("position", position)
    times = read_times(times, position.dtype)
    process = _Langevin(
        initial=(position, fit_shape("velocity", velocity, position)),
        mass=fit_shape("mass", mass, position, checks.POSITIVE),
        friction=fit_shape("friction", friction, position, checks.NON_NEGATIVE),
        temperature=fit_shape("temperature", temperature, position, checks.NON_NEGATIVE),
        steps=Steps(read_substeps(n_substeps, times, position.size)),
        noise_shape=position.shape,
        potential=_stage_potential(potential, position),
    )
    paths = run_in_steps(
        key,
        process,
        times,
        label="langevin",
        may_refine=n_substeps is None,
        n_paths=n_paths,
        n_kept=n_kept,
        observe=observe,
        options=options,
    )
    warn_of_paths(paths, _ADVICE | STEP_ADVICE)
    return paths


def _stage_potential(potential: Callable[[jax.Array], ArrayLike], position: Any) -> Staged:
    staged = stage(lambda x: jnp.asarray(potential(x), x.dtype), shapes_of(position))
    if staged.output.shape:
        raise ValueError(f"potential returns shape {staged.output.shape}; return one number, such as the sum")
    return staged
