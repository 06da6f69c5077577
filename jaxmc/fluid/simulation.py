"""The canonical ensemble of a fluid."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.once import call_once
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import count_bytes, default_float, is_traced
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.runtime.checkpoint import saved_settings
from jaxmc.engine.runtime.options import ChainOptions, Options, read_options
from jaxmc.engine.runtime.placement import Placement
from jaxmc.fluid.cells import Cells, choose_cells
from jaxmc.fluid.jumps import SHELL, Jump, find_jump
from jaxmc.fluid.observables import Observables, bin_edges
from jaxmc.fluid.potentials import Potential, Supplied
from jaxmc.fluid.result import Result
from jaxmc.fluid.starts import read_start, which_melt
from jaxmc.fluid.sweep import sweep_kernel
from jaxmc.fluid.tails import Tails, cut_off, find_tails
from jaxmc.mcmc.result import Run
from jaxmc.mcmc.running import Lengths, run_quietly
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag

_MELTING_SWEEPS = 100
_MELTING_ADDRESS = 2**32 - 1, 2**32 - 1
_ADVICE = {
    Flag.CHAINS_DISAGREE: "the chains keep to their own phases; run longer, or choose one with start='liquid' or "
    "start='crystal'"
}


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
    cutoff: Any = None,
    tail: bool = False,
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
        start: "crystal", "liquid", or positions of shape (particles, dimensions), with or without a leading chain
            axis. By default half of the chains start in each phase.
        cutoff: Pairs beyond this distance do not interact. The potential is not shifted. In a large box it
            makes the cost of a move independent of `n_particles`, as a supplied potential's own cutoff does.
        tail: Add to the energy and the pressure what those pairs would give in a uniform fluid.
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
    lengths = Lengths(n_sweeps, n_warmup, measure_every, None, read_options(options))
    n_bytes = count_bytes(jax.ShapeDtypeStruct(shape, sides.dtype))
    require_memory("n_chains", n_chains, 4 * n_bytes, lengths.options.devices)
    pair, jump, tails = _read_potential(potential, cutoff, tail, sides, temperature, n_particles)
    saved = None if lengths.options.checkpoint is None else saved_settings(lengths.options.checkpoint)
    jump = _unless_unmeasured(jump, saved)
    placement = Placement.for_start(lengths.options.devices, n_bytes, 0, (key, pair, sides, temperature, start))
    particles, first, binding = read_start(start, pair, sides, shape, placement)

    first_step = (sides.prod() / n_particles) ** (1 / len(sides)) / 4
    of_square = _of_square(potential, pair, cutoff)
    cells = _find_cells(potential, cutoff, box, first, saved)
    has_jump = is_traced(jump) or jump.share != 0
    observe = Observables(of_square, sides, temperature, jump if has_jump else None, tails, n_bins, cells).measure
    fields = {
        "name": "fluid",
        "watched": ("energy",),
        "zero_is_exact": True,  # Hard spheres have no energy, and g(r) is 0 inside a core.
        "described": _describe(start, jump, cells, lengths.options),
        "nanoseconds": _guess_nanoseconds(of_square, n_particles, cells),
    }

    def run_at(heat: jax.Array, key: jax.Array, particles: jax.Array, lengths: Lengths) -> Run:
        kernel = sweep_kernel(of_square, sides, heat, first_step, cells)
        return run_quietly(key, kernel, particles, observe, lengths, **fields)

    def melt(crystals: jax.Array) -> jax.Array:
        # The same program as the run itself, at a temperature that no crystal of this binding survives.
        quiet = Options(devices=lengths.options.devices, block_size=lengths.options.block_size)
        melting = Lengths(1, _MELTING_SWEEPS, 1, None, quiet)
        melted = run_at(temperature + binding, _melting_key(key), crystals[0], melting).state.position
        return jnp.where(melts[:, None, None], melted, crystals[0])[None]

    melts = which_melt(start, shape[0], key)
    run = run_at(temperature, key, particles, dataclasses.replace(lengths, prepare=melt) if melts.any() else lengths)
    pressure, radii = _finish(sides, jump.is_measurable, run.estimates["pressure"], n_bins)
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
    if not is_traced(result):
        _warn(result, bool(jump.is_measurable))
    return result


def _read_box(box: Any) -> jax.Array:
    sides = jnp.asarray(checks.real_array("box", box, checks.POSITIVE))
    if sides.ndim != 1 or not len(sides):
        raise ValueError(f"box is {box!r}; give one side for each dimension, such as [5.0, 5.0, 5.0]")
    return sides


def _stage_potential(potential: Potential) -> Staged:
    checks.function("potential", potential, "mc.fluid.lennard_jones()")

    def checked(r: jax.Array) -> jax.Array:
        return checks.one_number("potential", potential(r)).astype(r.dtype)

    return stage(checked, jax.ShapeDtypeStruct((), default_float()))


def _read_potential(
    potential: Potential, cutoff: Any, tail: bool, box: jax.Array, temperature: jax.Array, n_particles: int
) -> tuple[Potential, Jump, Tails]:
    """What the particles feel, its jump, and what stands for the pairs beyond the cutoff."""
    whole = _stage_potential(potential)
    if cutoff is None and tail:
        raise ValueError("tail is True, but there is no cutoff; give one, such as cutoff=3.0")
    pair = whole if cutoff is None else _stage_potential(cut_off(whole, cutoff, box))
    if not tail:
        return pair, call_once(find_jump, pair, jnp.linalg.norm(box) / 2, temperature), Tails()
    # The tail stands for the whole potential, which has no jump at the cutoff.
    reach = jnp.asarray(cutoff, box.dtype)
    return pair, call_once(find_jump, whole, reach, temperature), find_tails(whole, cutoff, box, n_particles)


def _of_square(potential: Potential, pair: Potential, cutoff: Any) -> Staged:
    """`pair` as a function of the squared distance."""
    whole = potential.of_square if isinstance(potential, Supplied) else None
    if whole is None:
        return _stage_potential(lambda square: pair(jnp.sqrt(square)))
    return _stage_potential(whole if cutoff is None else lambda square: jnp.where(square < cutoff**2, whole(square), 0))


def _find_cells(potential: Potential, cutoff: Any, box: Any, first: jax.Array, saved: Any) -> Cells | None:
    """Their number shapes the program, so it cannot come from a traced box or cutoff."""
    own_cutoff = potential.cutoff if isinstance(potential, Supplied) else None
    known = [float(each) for each in (cutoff, own_cutoff) if each is not None and not is_traced(each)]
    # A run that began with every pair in its g(r) goes on so.
    if not known or is_traced(box) or (saved is not None and not saved.get("cells")):
        return None
    return choose_cells(np.asarray(box, float), min(known) * (1 + SHELL), first)


def _guess_nanoseconds(of_square: Staged, n_particles: int, cells: Cells | None) -> float:
    """For a sweep and its measurement. Counting their operations would include the cells' last resort."""
    n_partners = max(n_particles, 100) if cells is None else cells.n_partners
    return n_particles * n_partners * (1 + of_square.operations / 20)


def _unless_unmeasured(jump: Jump, saved: Any) -> Jump:
    """A checkpoint of version 1 holds a virial without the jump, so its run goes on with no pressure."""
    if saved is None or saved.get("jump") or jump.share == 0:
        return jump
    return Jump(jump.radius, 0 * jump.share, jnp.asarray(False))


def _describe(start: Any, jump: Jump, cells: Cells | None, options: Options) -> tuple[tuple[str, Any], ...]:
    if options.checkpoint is None or is_traced(jump):
        return ()
    phase = start if isinstance(start, str) else None
    return ("phase", phase), ("jump", bool(jump.share != 0) or None), ("cells", cells is not None or None)


@jax.jit
def _melting_key(key: jax.Array) -> jax.Array:
    # The run itself uses the key too, at other addresses.
    return open_stream(jax.random.clone(key)).branch(*_MELTING_ADDRESS).keys(0)


def _warn(result: Result, has_pressure: bool) -> None:
    warn_if_flagged({"energy": result.energy, "pressure": result.pressure if has_pressure else None}, advice=_ADVICE)
    # The rarely visited bins of g(r) keep their flags as data; one at its peak speaks for the rest.
    peak = int(np.argmax(result.pair_correlation.value))
    warn_if_flagged(result.pair_correlation[peak], "pair_correlation")


@functools.partial(jax.jit, static_argnums=3)
def _finish(box: jax.Array, has_pressure: jax.Array, virial: Estimate, n_bins: int) -> tuple[Estimate, jax.Array]:
    """The pressure, and the centres of the bins."""
    value = jnp.where(has_pressure, virial.value, jnp.nan)
    error = jnp.where(has_pressure, virial.error, jnp.nan)
    edges = bin_edges(box, n_bins)
    radii = (edges[1:] + edges[:-1]) / 2
    return make_estimate(value, error, virial.ess, virial.dof, virial.flag_bits), radii
