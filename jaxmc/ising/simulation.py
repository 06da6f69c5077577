"""Runs many Ising lattices at many temperatures and fields."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.derivatives import outside_grad, without_derivatives
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree, default_float, is_traced
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.runtime.options import ChainOptions, read_options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System, read_system
from jaxmc.ising.circumstances import IsingCircumstances, try_out
from jaxmc.ising.hubs import find_hubs
from jaxmc.ising.inputs import SIGNS, check_disorder, check_update, points_down, read_blueprint
from jaxmc.ising.job import IsingJob
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.phases import find_phases
from jaxmc.ising.pieces import Pieces, find_pieces
from jaxmc.ising.result import Run
from jaxmc.ising.starts import ColdStart
from jaxmc.ising.unpacking import Unpacking
from jaxmc.ising.updates.selection import choose_updater, storage_of
from jaxmc.ising.updates.updater import Updater
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.thermal import inputs
from jaxmc.thermal.clamps import Clamps, constant_start, read_clamps, with_clamps
from jaxmc.thermal.given_start import StartShape, read_start
from jaxmc.thermal.gradients.errors import Quantity, check_quantity
from jaxmc.thermal.gradients.numbers import Given, constant_system
from jaxmc.thermal.gradients.replay import Played
from jaxmc.thermal.gradients.rule import with_gradients
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.launch import Launch
from jaxmc.thermal.result import shared_fields
from jaxmc.thermal.twins import with_twins_if_needed, without_twins
from jaxmc.thermal.verdict import is_symmetric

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
    clamped: Any = None,
    update: str = "metropolis",
    tempering: bool = False,
    disorder: str | None = None,
    disorder_key: jax.Array | None = None,
    correlations: bool = False,
    observe: Callable[[jax.Array], PyTree] | None = None,
    thin: int | None = None,
    gradient_of: Quantity | None = None,
    **options: Unpack[ChainOptions],
) -> Run:
    """Sample ``H = -coupling Σ s_i s_j - field Σ s_i``, with each bond once and k_B = 1.

    `jax.grad` of an estimate's value is the derivative of the true average; see docs/gradients.md.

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
        clamped: Booleans, for one lattice or one a chain, that are True at the sites which keep their `start`.
        update: "metropolis", "heat-bath", "random-site", "swendsen-wang" or "wolff".
        tempering: After each sweep, let neighbours along the last axis of `temperature` swap their lattices.
        disorder: "bimodal" or "gaussian" multiplies each chain's bonds by random factors, and gives it two replicas.
        disorder_key: Draws those factors in place of `key`, so that another run can have the same ones.
        correlations: Also estimate the correlation function and length.
        observe: Maps one chain's spins, as floats, to an array or a dict of arrays to average.
        thin: Keep every `thin`-th measurement as a sample.
        gradient_of: An estimate's name, or a function as for `Run.derive`, whose `Run.gradient` is wanted with errors.
        **options: See `jaxmc.engine.ChainOptions`. A tolerance applies to the energy.

    >>> run = mc.ising.simulate(jax.random.key(0), (4, 4), 2.5, thin=1)
    >>> round(float(run.estimates["energy"].value), 2), run.estimates["energy"].flags
    (-1.38, ())
    """
    run_options = read_options(options)
    given_system = read_system(shape)
    n_chains = checks.count("n_chains", n_chains, maximum=2**31)
    measure_every = checks.count("measure_every", measure_every)
    n_sweeps = checks.count("n_sweeps", n_sweeps, minimum=measure_every)
    check_update(update, clamped)
    check_disorder(disorder, n_chains)
    check_quantity(gradient_of, n_chains)
    given_parameters = inputs.read_parameters(temperature, coupling, field)
    system = constant_system(given_system)
    parameters = without_derivatives(given_parameters)
    start = constant_start(start, clamped)
    batch = parameters.temperature.shape
    points = inputs.to_ladders(parameters, tempering)
    stream = open_stream(key)

    storage = storage_of(run_options.checkpoint)
    updater = choose_updater(system, update, disorder, n_chains, storage)
    blueprint = with_clamps(read_blueprint(system, updater, disorder, tempering, correlations), clamped)
    workers = Workers.find(run_options.devices, traced=is_staged(stream, points, start, clamped))
    unpacking = Unpacking(system, blueprint, batch, n_chains, workers)
    unpacking.require_room()
    start_shape = StartShape(blueprint, batch, n_chains, updater.lanes, points_down)
    given_spins = read_start(start, start_shape, workers, SIGNS)
    clamps = read_clamps(clamped, start, start_shape)
    observable = inputs.read_observable(observe, blueprint, default_float())

    # A glass's replicas show what is frozen, and a checkpoint of version 1 has no sums for it.
    pieces, hubs = (None, None) if disorder or storage is None else _what_may_freeze(system, updater, points, clamps)
    job = IsingJob(
        updater=_suit_to(workers, updater, points, n_chains, may_split=clamps is None),
        hot=np.asarray(given_spins is None and start == "hot"),
        symmetric=is_symmetric(system, points, clamps),
        quenched=_disorder_stream(stream, disorder_key) if disorder else None,
        observable=without_derivatives(observable),
        pieces=pieces,
        hubs=hubs,
        blueprint=blueprint,
        description=(*inputs.describe(system, blueprint), ("storage", storage)),
    )
    launch = Launch.of(
        with_twins_if_needed(job, clamps),
        stream,
        points,
        given_spins if clamps is None else clamps.held_on(given_spins, start_shape, workers),
        run_options,
        n_chains=n_chains,
        n_sweeps=n_sweeps,
        n_warmup=n_warmup,
        measure_every=measure_every,
    )
    phases = find_phases(system, updater, points)

    def prepare(given: PyTree) -> PyTree:
        return ColdStart.of(phases, -(-n_chains // updater.lanes)) if given is None else given

    with outside_grad(launch, clamps):
        chains = launch.run(thin=thin, prepare=prepare)
        circumstances = IsingCircumstances(
            points=points,
            is_known=phases.is_known & (clamps is None),
            strength=phases.strength,
            mean_field=phases.mean_field,
            piece_fractions=None if job.pieces is None else job.pieces.fractions,
            symmetric=job.symmetric,
            hot=job.hot,
            is_cold=np.asarray(given_spins is None and start == "cold"),
            n_warmup=chains.n_warmup,
            n_sweeps=chains.n_steps,
            behaviours={} if job.observable is None else try_out(job.observable, blueprint.chain_shape, clamps),
            clamping=None if clamps is None else clamps.facts,
        )
        fields = shared_fields(launch, parameters, circumstances, chains)
        single = without_twins(launch.job, chains)
        state, samples = unpacking.spins_and_samples(job, single)
        run = Run(state=state, samples=samples, disorder=unpacking.disorder_factors(job, single), **fields)
    given = Given(given_parameters, given_system, {} if observable is None else {"observe": observable})
    return with_gradients(
        run, Played(launch.starting_from(prepare(launch.start)), chains.state), given, gradient_of, clamps
    )


def _what_may_freeze(system: System, updater: Any, points: Point, clamps: Clamps | None) -> tuple[Pieces | None, Any]:
    """A graph's loose pieces, unless clusters turn them over, and its hubs."""
    if not isinstance(system, Graph) or (clamps is not None and clamps.may_vary):
        return None, None
    can_watch = updater.update not in ("swendsen-wang", "wolff") and not (clamps and is_traced(clamps.mask))
    held = None if clamps is None else clamps.mask[0]
    pieces = find_pieces(system, updater.geometry, points, held) if can_watch else None
    return pieces, find_hubs(system, updater.geometry, points)


def _suit_to(workers: Workers, updater: Any, points: Point, n_chains: int, *, may_split: bool) -> Updater:
    """The same updates, in the form that suits these devices."""
    if not workers.on_cpu:
        is_field_free = not is_traced(points.field) and not points.field.any()
        updater = dataclasses.replace(updater, is_field_free=is_field_free)
    are_too_few = n_chains * len(points.field) < len(workers.devices)
    if isinstance(updater, Slabs) and are_too_few and may_split:
        updater = dataclasses.replace(updater, devices=workers.devices)
    return updater


def _disorder_stream(stream: Stream, disorder_key: jax.Array | None) -> Stream:
    return _branch_for_disorder(stream if disorder_key is None else open_stream(disorder_key))


@jax.jit
def _branch_for_disorder(stream: Stream) -> Stream:
    return stream.branch(*_DISORDER_ADDRESS)
