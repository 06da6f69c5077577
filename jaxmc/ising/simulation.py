"""Runs many Ising lattices at many temperatures and fields."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, is_traced, static, struct, under_jit
from jaxmc.engine.chains.driver import run_chains
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.runtime.options import ChainOptions, Options, read_options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.graphs.lattices import read_system
from jaxmc.ising import inputs
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.job import IsingJob
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.thermodynamics import conclude
from jaxmc.ising.updates.kernel import UPDATES, Kernel
from jaxmc.ising.updates.selection import choose_kernel
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate

_DISORDER_ADDRESS = 2**32 - 1, 2**32 - 1


@struct
class Run:
    """The result of `simulate`. Its arrays begin with the shape to which temperature, coupling and field broadcast.

    Attributes:
        estimates: An `Estimate` by name: energy, magnetization and abs_magnetization per spin, specific_heat,
            susceptibility, abs_susceptibility, binder, and the others that apply; see docs/ising.md.
        state: The last spins, as int8 of shape (..., chains, *lattice). Pass it as `start` to continue.
        samples: With `thin`, the series of energy, magnetization and what `observe` returns: (..., chains, kept).
        temperature: The temperature of each point.
        coupling: Its coupling.
        field: Its field.
        swap_rates: With `tempering`, how often each temperature swapped with the next.
        disorder: For a glass, the factor on each bond of `Lattice.bonds`, of shape (chains, bonds).
        n_warmup: The warm-up sweeps taken.
        n_sweeps: The measured sweeps taken.
        n_sites: The number of spins in a lattice.

    >>> run = mc.ising.simulate(jax.random.key(0), (4, 4), 2.5, thin=1)
    >>> run.state.shape, run.samples["energy"].shape
    ((256, 4, 4), (256, 2000))
    """

    estimates: dict[str, Any]
    state: jax.Array
    samples: dict[str, Any] | None
    temperature: jax.Array
    coupling: jax.Array
    field: jax.Array
    swap_rates: Estimate | None
    disorder: jax.Array | None
    n_warmup: Any
    n_sweeps: Any
    n_sites: int = static()


def simulate(
    key: jax.Array,
    shape: Any,
    temperature: Any,
    coupling: Any = 1.0,
    field: Any = 0.0,
    *,
    n_chains: int = 256,
    n_sweeps: int = 2000,
    n_warmup: Warmup = 2000,
    measure_every: int = 1,
    start: Any = "cold",
    update: str = "metropolis",
    tempering: bool = False,
    disorder: str | None = None,
    disorder_key: jax.Array | None = None,
    correlations: bool = False,
    observe: Callable[[jax.Array], PyTree] | None = None,
    thin: int | None = None,
    **options: Unpack[ChainOptions],
) -> Run:
    """Sample ``H = -coupling Σ s_i s_j - field Σ s_i``, with each bond once and k_B = 1.

    Args:
        key: A JAX key.
        shape: The sides of a periodic hypercubic lattice, or a `Lattice` or a `Graph`.
        temperature: A number or an array. It broadcasts with `coupling` and `field`, and each point runs by itself.
        coupling: J, of either sign.
        field: B.
        n_chains: Independent lattices at each point; for a glass, disorder samples.
        n_sweeps: Measured sweeps. For "wolff", a sweep is one cluster.
        n_warmup: Unmeasured sweeps; "auto" goes on until the lattices settle.
        measure_every: Sweeps between measurements.
        start: "cold" (ordered, along the field), "hot" (random), or spins: one lattice, one a chain, or a `state`.
        update: "metropolis", "heat-bath", "random-site", "swendsen-wang" or "wolff".
        tempering: After each sweep, let neighbours along the last axis of `temperature` swap their lattices.
        disorder: "bimodal" or "gaussian" multiplies each chain's bonds by random factors, and gives it two replicas.
        disorder_key: Draws those factors in place of `key`, so that another run can have the same ones.
        correlations: Also estimate the correlation function and length.
        observe: Maps one chain's spins, as floats, to an array or a dict of arrays to average.
        thin: Keep every `thin`-th measurement as a sample.
        **options: See `jaxmc.engine.ChainOptions`. A tolerance applies to the energy.

    >>> run = mc.ising.simulate(jax.random.key(0), (4, 4), 2.5, thin=1)
    >>> round(float(run.estimates["energy"].value), 2), run.estimates["energy"].flags
    (-1.38, ())
    """
    checked, system = read_options(options), read_system(shape)
    n_chains = checks.count("n_chains", n_chains, maximum=2**31)
    checks.count("n_sweeps", n_sweeps, minimum=checks.count("measure_every", measure_every))
    parameters = inputs.read_parameters(temperature, coupling, field)
    points, batch = inputs.to_ladders(parameters, tempering), parameters.temperature.shape
    inputs.check_disorder(disorder, n_chains)
    kernel = choose_kernel(system, checks.choice("update", update, UPDATES), disorder, n_chains)
    model, n_bonds = inputs.read_model(system, kernel, disorder, correlations), len(system.bonds) if disorder else 0
    returned_bytes = n_chains * (math.prod((*batch, *model.chain_shape)) + 4 * n_bonds)
    require_memory("n_chains", f"{n_chains:,}", returned_bytes)
    given = inputs.read_start(start, model, batch, points.temperature.shape[1], n_chains, kernel.lanes)
    stream = open_stream(key)
    job = IsingJob(
        _spread_if_few(kernel, n_chains * len(points.field), checked, is_traced(stream, points, given)),
        np.asarray(given is None and start == "hot"),
        (points.field[:, None] == 0) & (getattr(kernel, "fields", None) is None),
        _quenched(stream if disorder_key is None else open_stream(disorder_key)) if disorder else None,
        inputs.read_observable(observe, model),
        model,
        inputs.describe(system, model),
    )
    chains = run_chains(
        job,
        point_streams(stream, points.temperature[:, 0], points.coupling, points.field),
        points,
        given,
        n_chains=n_chains,
        n_steps=n_sweeps,
        n_warmup=n_warmup,
        options=checked,
        measure_every=measure_every,
        thin=thin,
    )
    estimates, swap_rates = conclude(job, parameters, points, chains.summary, checked)
    state, samples, factors = _unpack(job, chains.state, chains.samples, batch, n_chains, n_bonds)
    temperature, coupling, field = jax.device_put(parameters)
    lengths = chains.n_warmup, chains.n_steps, model.n_sites
    return Run(estimates, state, samples, temperature, coupling, field, swap_rates, factors, *lengths)


def _spread_if_few(kernel: Kernel, n_lattices: int, options: Options, traced: bool) -> Kernel:
    """Split each lattice over the devices if there are too few lattices to go round."""
    devices = Workers.find(options.devices, traced=traced or under_jit()).devices
    if isinstance(kernel, Slabs) and n_lattices < len(devices):
        return dataclasses.replace(kernel, devices=devices)
    return kernel


@jax.jit
def _quenched(stream: Stream) -> Stream:
    return stream.branch(*_DISORDER_ADDRESS)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _unpack(
    job: IsingJob, state: Any, samples: Any, batch: tuple[int, ...], n_chains: int, n_bonds: int
) -> tuple[jax.Array, Any, jax.Array | None]:
    def by_point(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(*batch, *leaf.shape[2:])

    samples = jax.tree.map(lambda leaf: by_point(jnp.moveaxis(leaf, 3, 1)), samples)
    couplings = None
    if job.model.disorder and job.quenched:
        chains, bonds = jnp.arange(n_chains, dtype=np.uint32), jnp.arange(n_bonds, dtype=np.uint32)
        couplings = draw_couplings(job.model.disorder, job.quenched, chains, bonds)
    return by_point(jax.vmap(job.decode)(state)[:, :, :n_chains]), samples, couplings
