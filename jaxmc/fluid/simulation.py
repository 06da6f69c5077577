"""The canonical ensemble of a fluid."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.staging import stage
from jaxmc._core.tree import PyTree, as_inexact, count_bytes, default_float, is_traced, struct
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.result import ChainResult, Readout
from jaxmc.engine.runtime.options import ChainOptions, read_options
from jaxmc.fluid.box import crystal, distances_to
from jaxmc.fluid.potentials import Potential, is_continuous
from jaxmc.fluid.sweep import bin_edges, measure, sweep_kernel
from jaxmc.mcmc.running import Lengths, run_quietly
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged


@struct
class Result(ChainResult):
    """The result of `simulate`. `estimates` holds its first three fields by name.

    Attributes:
        energy: The potential energy per particle.
        pressure: The virial pressure. NaN, and flagged, if the potential jumps, as hard spheres do.
        pair_correlation: g(r) in each bin, normalised so that it is 1 for an ideal gas of any size.
        radii: The centres of those bins.
        acceptance: The fraction of moves accepted.
        positions: The last positions, of shape (chains, particles, dimensions). Pass them as `start` to continue.
        n_warmup: The warm-up sweeps taken.
        n_sweeps: The measured sweeps taken.

    >>> rods = mc.fluid.simulate(jax.random.key(0), mc.fluid.hard_spheres(), [10.0], 1.0, n_particles=5, n_bins=10)
    >>> rods.positions.shape, float(rods.pair_correlation.value[0])
    ((64, 5, 1), 0.0)
    """

    energy: Estimate
    pressure: Estimate
    pair_correlation: Estimate
    radii: jax.Array
    acceptance: jax.Array
    positions: jax.Array
    n_warmup: Any
    n_sweeps: Any
    _readout: Readout | None = None

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {"energy": self.energy, "pressure": self.pressure, "pair_correlation": self.pair_correlation}

    @property
    def state(self) -> jax.Array:
        """The same as `positions`."""
        return self.positions

    @property
    def n_steps(self) -> Any:
        """The same as `n_sweeps`."""
        return self.n_sweeps

    def _rows(self) -> PyTree:
        return {**self.estimates, "acceptance": self.acceptance}


def simulate(
    key: jax.Array,
    potential: Potential,
    box: Any,
    temperature: Any,
    *,
    n_particles: int,
    n_chains: int = 64,
    n_sweeps: int = 1000,
    n_warmup: Warmup = 500,
    measure_every: int = 1,
    n_bins: int = 50,
    start: Any = None,
    **options: Unpack[ChainOptions],
) -> Result:
    """Sample ``exp(-sum(potential(r_ij)) / temperature)``. Each pair counts once, at its nearest image.

    Args:
        key: A JAX key.
        potential: A function of one distance; it may be infinite.
        box: The sides of the periodic box, one for each dimension.
        temperature: In units of energy.
        n_particles: At least two.
        n_chains: Independent copies of the box.
        n_sweeps: Measured sweeps, each of which tries to move every particle.
        n_warmup: Unmeasured sweeps, during which the step is tuned, or "auto".
        measure_every: Sweeps between measurements.
        n_bins: Bins of g(r), from 0 to half the shortest side.
        start: Positions of shape (particles, dimensions), or with a leading chain axis. By default a crystal.
        **options: See `jaxmc.engine.ChainOptions`. A tolerance applies to the energy.

    >>> rods = mc.fluid.simulate(jax.random.key(0), mc.fluid.hard_spheres(), [10.0], 1.0, n_particles=5, n_bins=10)
    >>> float(rods.energy.value)
    0.0
    """
    sides = _read_box(box)
    temperature = jnp.asarray(checks.real_array("temperature", temperature, checks.POSITIVE))
    checks.scalar("temperature", temperature)
    n_particles = checks.count("n_particles", n_particles, minimum=2)
    n_bins = checks.count("n_bins", n_bins)
    checks.count("n_sweeps", n_sweeps, minimum=checks.count("measure_every", measure_every))
    shape = (checks.count("n_chains", n_chains), n_particles, len(sides))
    require_memory("n_chains", n_chains, 4 * count_bytes(jax.ShapeDtypeStruct(shape, sides.dtype)))
    pair = _stage_potential(potential)
    particles, overlaps = _prepare(pair, sides, _read_start(start, box, sides, shape), shape)
    if not is_traced(overlaps) and overlaps:
        raise ValueError("start has an infinite or NaN energy; use a larger box, or give positions with no overlap")

    spacing = (sides.prod() / n_particles) ** (1 / len(sides))
    kernel = sweep_kernel(pair, sides, temperature, step_size=spacing / 4)
    observe = functools.partial(measure, pair, sides, temperature, n_bins)
    lengths = Lengths(n_sweeps, n_warmup, measure_every, None, read_options(options))
    # Hard spheres have no energy, and g(r) is 0 inside a core.
    run = run_quietly(key, kernel, particles, observe, lengths, name="fluid", watched=("energy",), zero_is_exact=True)

    pressure, is_smooth, radii = _finish(pair, sides, temperature, run.estimates["pressure"], n_bins)
    result = Result(
        energy=run.estimates["energy"],
        pressure=pressure,
        pair_correlation=run.estimates["pair_correlation"],
        radii=radii,
        acceptance=run.acceptance,
        positions=run.state.position.transpose(0, 2, 1),
        n_warmup=run.n_warmup,
        n_sweeps=run.n_steps,
        _readout=run._readout,
    )
    if not is_traced(result, is_smooth):
        _warn(result, bool(is_smooth))
    return result


def _read_box(box: Any) -> jax.Array:
    sides = jnp.asarray(checks.real_array("box", box, checks.POSITIVE))
    if sides.ndim != 1 or not len(sides):
        raise ValueError(f"box is {box!r}; give one side for each dimension, such as [5.0, 5.0, 5.0]")
    return sides


def _stage_potential(potential: Potential) -> Potential:
    checks.function("potential", potential, "mc.fluid.lennard_jones()")

    def checked(r: jax.Array) -> jax.Array:
        return checks.one_number("potential", potential(r)).astype(r.dtype)

    return stage(checked, jax.ShapeDtypeStruct((), default_float()))


def _read_start(start: Any, box: Any, sides: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
    if start is None:
        proportions = np.ones(len(sides)) if is_traced(box) else np.asarray(box, float)
        fractions = crystal(shape[1], proportions)
        return jnp.asarray(fractions[None], sides.dtype) * sides[None, None]
    start = as_inexact(start)
    if start.shape not in (shape, shape[1:]):
        raise ValueError(f"start has shape {start.shape}; give {shape[1:]} or {shape}")
    return start


def _warn(result: Result, has_pressure: bool) -> None:
    warn_if_flagged({"energy": result.energy, "pressure": result.pressure if has_pressure else None})
    # The rarely visited bins of g(r) keep their flags as data; one at its peak speaks for the rest.
    peak = int(np.argmax(result.pair_correlation.value))
    warn_if_flagged(result.pair_correlation[peak], "pair_correlation")


@functools.partial(jax.jit, static_argnums=3)
def _prepare(pair: Potential, box: jax.Array, start: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Every chain's positions, with the particle axis last, and whether the first chain's are impossible."""
    particles = jnp.broadcast_to(start.astype(box.dtype), shape).transpose(0, 2, 1)

    def overlaps(number: jax.Array) -> jax.Array:
        energies = jax.vmap(pair)(distances_to(particles[0, :, number], particles[0], box))
        return (~jnp.isfinite(energies) & (jnp.arange(shape[1]) != number)).any()

    return particles, jax.lax.map(overlaps, jnp.arange(shape[1])).any()


@functools.partial(jax.jit, static_argnums=4)
def _finish(
    pair: Potential, box: jax.Array, temperature: jax.Array, virial: Estimate, n_bins: int
) -> tuple[Estimate, jax.Array, jax.Array]:
    """The pressure, whether the potential is smooth enough to have one, and the centres of the bins."""
    is_smooth = is_continuous(pair, jnp.linalg.norm(box) / 2, temperature)
    value = jnp.where(is_smooth, virial.value, jnp.nan)
    error = jnp.where(is_smooth, virial.error, jnp.nan)
    edges = bin_edges(box, n_bins)
    radii = (edges[1:] + edges[:-1]) / 2
    return make_estimate(value, error, virial.ess, virial.dof, virial.flag_bits), is_smooth, radii
