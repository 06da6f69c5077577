"""The canonical ensemble of a fluid."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import _checks
from jaxmc._staging import stage
from jaxmc._tree import as_inexact, count_bytes, default_float, is_traced, struct
from jaxmc.engine.chains import Warmup
from jaxmc.engine.memory import require_memory
from jaxmc.engine.options import ChainOptions, read_options
from jaxmc.fluid.box import crystal, distances_to
from jaxmc.fluid.potentials import Potential, is_continuous
from jaxmc.fluid.sweep import bin_edges, measure, sweep_kernel
from jaxmc.mcmc.kernel import evaluate
from jaxmc.mcmc.running import run_quietly
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged


@struct
class Result:
    """The result of `simulate`.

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
    sides, heat = jnp.asarray(box, default_float()), jnp.asarray(temperature, default_float())
    _checks.positive("box", sides if is_traced(box) else box)
    _checks.positive("temperature", temperature)
    if sides.ndim != 1 or not len(sides):
        raise ValueError(f"box is {box!r}; give one side for each dimension, such as [5.0, 5.0, 5.0]")
    if heat.ndim:
        raise ValueError(f"temperature has shape {heat.shape}; give one number, and use jax.vmap or a loop for more")
    n_particles, n_bins = _checks.count("n_particles", n_particles, minimum=2), _checks.count("n_bins", n_bins)
    _checks.count("n_sweeps", n_sweeps, minimum=_checks.count("measure_every", measure_every))
    shape = (_checks.count("n_chains", n_chains), n_particles, len(sides))
    require_memory("n_chains", n_chains, 4 * count_bytes(jax.ShapeDtypeStruct(shape, sides.dtype)))
    pair = stage(lambda r: evaluate(potential, r, "potential").astype(r.dtype), jax.ShapeDtypeStruct((), sides.dtype))
    if start is None:
        start = crystal(n_particles, np.ones(len(sides)) if is_traced(box) else np.asarray(box, float))[None]
        start = jnp.asarray(start, sides.dtype) * sides[None, None]
    elif jnp.shape(start := as_inexact(start)) not in (shape, shape[1:]):
        raise ValueError(f"start has shape {start.shape}; give {shape[1:]} or {shape}")
    particles, overlaps = _prepare(pair, sides, start, shape)
    if not is_traced(overlaps) and overlaps:
        raise ValueError("start has an infinite or NaN energy; use a larger box, or give positions with no overlap")
    run = run_quietly(
        key,
        sweep_kernel(pair, sides, heat, (sides.prod() / n_particles) ** (1 / len(sides)) / 4),
        particles,
        n_steps=n_sweeps,
        n_warmup=n_warmup,
        observe=functools.partial(measure, pair, sides, heat, n_bins),
        measure_every=measure_every,
        thin=None,
        options=read_options(options),
        label="fluid",
        watched=("energy",),
    )
    energy, correlation = run.estimates["energy"], run.estimates["pair_correlation"]
    pressure, smooth, radii = _finish(pair, sides, heat, run.estimates["pressure"], n_bins)
    # The rarely visited bins of g(r) keep their flags as data; one at its peak speaks for the rest.
    warn_if_flagged({"energy": energy, "pressure": None if is_traced(smooth) or not smooth else pressure})
    if not is_traced(correlation):
        warn_if_flagged(correlation[int(np.argmax(correlation.value))], "pair_correlation")
    positions = run.state.position.transpose(0, 2, 1)
    return Result(energy, pressure, correlation, radii, run.acceptance, positions, run.n_warmup, run.n_steps)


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
    smooth, edges = is_continuous(pair, jnp.linalg.norm(box) / 2, temperature), bin_edges(box, n_bins)
    value, error = (jnp.where(smooth, field, jnp.nan) for field in (virial.value, virial.error))
    return make_estimate(value, error, virial.ess, virial.dof, virial.flag_bits), smooth, (edges[1:] + edges[:-1]) / 2
