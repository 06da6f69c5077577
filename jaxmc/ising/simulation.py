"""Runs many Ising lattices at many temperatures and fields."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree, default_float, is_traced
from jaxmc.engine.chains.driver import Chains, run_chains
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.runtime.options import ChainOptions, Options, read_options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System, read_system
from jaxmc.ising.circumstances import IsingCircumstances, try_out
from jaxmc.ising.hubs import find_hubs
from jaxmc.ising.inputs import SIGNS, check_disorder, points_down, read_blueprint
from jaxmc.ising.job import IsingJob
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.phases import find_phases
from jaxmc.ising.pieces import Pieces, find_pieces
from jaxmc.ising.result import Run
from jaxmc.ising.starts import ColdStart
from jaxmc.ising.unpacking import Unpacking
from jaxmc.ising.updates.selection import choose_updater, storage_of
from jaxmc.ising.updates.updater import UPDATES, Updater
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.thermal import inputs
from jaxmc.thermal.given_start import StartShape, read_start
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.thermodynamics import conclude
from jaxmc.thermal.verdict import Circumstances

_DISORDER_ADDRESS = 2**32 - 1, 2**32 - 1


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
        start: "cold" (the ground state or, where that is not known, ordered and random states side by side),
            "hot" (random), or spins: one lattice, one a chain, or a `state`.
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
    run_options = read_options(options)
    system = read_system(shape)
    n_chains = checks.count("n_chains", n_chains, maximum=2**31)
    measure_every = checks.count("measure_every", measure_every)
    checks.count("n_sweeps", n_sweeps, minimum=measure_every)
    checks.choice("update", update, UPDATES)
    check_disorder(disorder, n_chains)
    parameters = inputs.read_parameters(temperature, coupling, field)
    batch = parameters.temperature.shape
    points = inputs.to_ladders(parameters, tempering)
    stream = open_stream(key)

    storage = storage_of(run_options.checkpoint)
    updater = choose_updater(system, update, disorder, n_chains, storage)
    blueprint = read_blueprint(system, updater, disorder, tempering, correlations)
    workers = Workers.find(run_options.devices, traced=is_staged(stream, points, start))
    unpacking = Unpacking(system, blueprint, batch, n_chains, workers)
    unpacking.require_room()
    given_spins = read_start(start, StartShape(blueprint, batch, n_chains, updater.lanes, points_down), workers, SIGNS)

    # A glass's replicas show what is frozen, and a checkpoint of version 1 has no sums for it.
    pieces, hubs = (None, None) if disorder or storage is None else _what_may_freeze(system, updater, points)
    job = IsingJob(
        updater=_suit_to(workers, updater, points, n_chains),
        hot=np.asarray(given_spins is None and start == "hot"),
        symmetric=_is_free_of_fields(updater, points),
        quenched=_disorder_stream(stream, disorder_key) if disorder else None,
        observable=inputs.read_observable(observe, blueprint, default_float()),
        pieces=pieces,
        hubs=hubs,
        blueprint=blueprint,
        description=(*inputs.describe(system, blueprint), ("storage", storage)),
    )
    phases = find_phases(system, updater, points)
    n_units = -(-n_chains // updater.lanes)
    chains = run_chains(
        job,
        point_streams(stream, points.temperature[:, 0], points.coupling, points.field),
        points,
        given_spins,
        n_chains=n_chains,
        n_steps=n_sweeps,
        n_warmup=n_warmup,
        options=run_options,
        measure_every=measure_every,
        thin=thin,
        prepare=lambda given: ColdStart.of(phases, n_units) if given is None else given,
    )
    circumstances = IsingCircumstances(
        points=points,
        is_known=phases.is_known,
        strength=phases.strength,
        mean_field=phases.mean_field,
        piece_fractions=None if job.pieces is None else job.pieces.fractions,
        symmetric=job.symmetric,
        hot=job.hot,
        is_cold=np.asarray(given_spins is None and start == "cold"),
        n_warmup=chains.n_warmup,
        n_sweeps=chains.n_steps,
        behaviours={} if job.observable is None else try_out(job.observable, blueprint.chain_shape),
    )
    return _to_run(job, parameters, circumstances, chains, unpacking, run_options)


def _to_run(
    job: IsingJob,
    parameters: Point,
    circumstances: Circumstances,
    chains: Chains,
    unpacking: Unpacking,
    options: Options,
) -> Run:
    estimates, swap_rates, readout = conclude(
        job.blueprint, parameters, circumstances, chains.summary, options.tolerance
    )
    state, samples = unpacking.spins_and_samples(job, chains)
    parameters = jax.device_put(parameters)
    return Run(
        estimates=estimates,
        state=state,
        samples=samples,
        temperature=parameters.temperature,
        coupling=parameters.coupling,
        field=parameters.field,
        swap_rates=swap_rates,
        disorder=unpacking.disorder_factors(job, chains),
        n_warmup=chains.n_warmup,
        n_sweeps=chains.n_steps,
        n_sites=job.blueprint.n_sites,
        _readout=readout,
    )


def _is_free_of_fields(updater: Updater, points: Point) -> jax.Array:
    return (points.field[:, None] == 0) & (not updater.has_own_fields)


def _what_may_freeze(system: System, updater: Any, points: Point) -> tuple[Pieces | None, Any]:
    """A graph's loose pieces, unless clusters turn them over, and its hubs."""
    if not isinstance(system, Graph):
        return None, None
    turns_clusters = updater.update in ("swendsen-wang", "wolff")
    pieces = None if turns_clusters else find_pieces(system, updater.geometry, points)
    return pieces, find_hubs(system, updater.geometry, points)


def _suit_to(workers: Workers, updater: Any, points: Point, n_chains: int) -> Updater:
    """The same updates, in the form that suits these devices."""
    if not workers.on_cpu:
        is_field_free = not is_traced(points.field) and not points.field.any()
        updater = dataclasses.replace(updater, is_field_free=is_field_free)
    are_too_few = n_chains * len(points.field) < len(workers.devices)
    if isinstance(updater, Slabs) and are_too_few:
        updater = dataclasses.replace(updater, devices=workers.devices)
    return updater


def _disorder_stream(stream: Stream, disorder_key: jax.Array | None) -> Stream:
    return _branch_for_disorder(stream if disorder_key is None else open_stream(disorder_key))


@jax.jit
def _branch_for_disorder(stream: Stream) -> Stream:
    return stream.branch(*_DISORDER_ADDRESS)
