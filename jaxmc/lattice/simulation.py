"""Runs many lattices of one model at many temperatures and fields."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.derivatives import outside_grad, without_derivatives
from jaxmc._core.loops import tracing_for
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.runtime.options import ChainOptions, read_options
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.workers import Workers
from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.systems import System, read_system
from jaxmc.lattice.built_in import Ferromagnet
from jaxmc.lattice.circumstances import ModelCircumstances, find_strength, is_order_known, try_out
from jaxmc.lattice.inputs import domain_of, examine
from jaxmc.lattice.job import UPDATES, Ladders, LatticeJob, NamedStart
from jaxmc.lattice.model import Model
from jaxmc.lattice.network import Network
from jaxmc.lattice.result import Run
from jaxmc.lattice.rules import read_model
from jaxmc.rng.stream import open_stream
from jaxmc.thermal import inputs
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import constant_start, read_clamps, with_clamps
from jaxmc.thermal.given_start import StartShape, read_start
from jaxmc.thermal.gradients.errors import Quantity, check_quantity
from jaxmc.thermal.gradients.numbers import Given, constant_system
from jaxmc.thermal.gradients.replay import Played
from jaxmc.thermal.gradients.rule import with_gradients
from jaxmc.thermal.launch import Launch
from jaxmc.thermal.result import shared_fields
from jaxmc.thermal.thermodynamics import samples_to_batch, to_batch
from jaxmc.thermal.twins import with_twins_if_needed, without_twins
from jaxmc.thermal.verdict import is_symmetric

_TARGET_ACCEPTANCE = 0.5


def simulate(
    key: jax.Array,
    model: Model,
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
    correlations: bool = False,
    observe: Callable[[jax.Array], PyTree] | None = None,
    thin: int | None = None,
    gradient_of: Quantity | None = None,
    **options: Unpack[ChainOptions],
) -> Run:
    """Sample a `Model` with the weight exp(-H / T), with each bond once and k_B = 1.

    `jax.grad` of an estimate's value is the derivative of the true average; see docs/gradients.md.

    Args:
        key: A JAX key.
        model: A built-in one, such as ``potts(3)`` or ``xy()``, or your own.
        shape: The sides of a periodic hypercubic lattice, or a `Lattice` or a `Graph`.
        temperature: A number or an array. It broadcasts with `coupling` and `field`, and each point runs by itself.
        coupling: J, which multiplies every bond's energy.
        field: B, which pulls on the first component of the order parameter.
        n_chains: Independent lattices at each point.
        n_sweeps: Measured sweeps.
        n_warmup: Unmeasured sweeps, in which the model's step is tuned; "auto" goes on until the lattices settle.
        measure_every: Sweeps between measurements.
        start: "cold" (ordered or, unless that is known to be safe, ordered and random lattices side by side),
            "hot" (random), or values: one lattice, one a chain, or a `state`.
        clamped: Booleans, for one lattice or one a chain, that are True at the sites which keep their `start`.
        update: "metropolis"; "over-relaxation", which adds three such sweeps to each, for unit vectors; or "wolff",
            which adds one cluster.
        tempering: After each sweep, let neighbours along the last axis of `temperature` swap their lattices.
        correlations: Also estimate the correlation function and length of the order parameter.
        observe: Maps one chain's values to an array or a dict of arrays to average.
        thin: Keep every `thin`-th measurement as a sample.
        gradient_of: An estimate's name, or a function as for `Run.derive`, whose `Run.gradient` is wanted with errors.
        **options: See `jaxmc.engine.ChainOptions`. A tolerance applies to the energy.

    >>> run = mc.lattice.simulate(jax.random.key(0), mc.lattice.potts(2), (4, 4), 1.25)
    >>> round(float(run.estimates["energy"].value), 2), run.estimates["energy"].flags
    (-1.69, ())
    """
    run_options = read_options(options)
    checks.choice("update", update, UPDATES)
    given_rules = read_model(model, reflects=update == "wolff" or observe is not None)
    given_system = read_system(shape)
    n_chains = checks.count("n_chains", n_chains, maximum=2**31)
    measure_every = checks.count("measure_every", measure_every)
    n_sweeps = checks.count("n_sweeps", n_sweeps, minimum=measure_every)
    check_quantity(gradient_of, n_chains)
    given_parameters = inputs.read_parameters(temperature, coupling, field)
    rules, parameters = without_derivatives((given_rules, given_parameters))
    system = constant_system(given_system)
    start = constant_start(start, clamped)
    batch = parameters.temperature.shape
    points = inputs.to_ladders(parameters, tempering)
    stream = open_stream(key)
    trial = examine(model, rules, update)

    facts = model if isinstance(model, Ferromagnet) else None
    twist_cells = _count_twist_cells(system) if facts and facts.has_helicity else 0
    network = Network.of(system, in_bands=update != "wolff", twisted=bool(twist_cells))
    blueprint = Blueprint(
        spin_shape=system.spin_shape,
        bipartite=network.geometry.sublattice is not None,
        disorder=None,
        tempered=bool(tempering),
        correlated=inputs.read_correlated(system, correlations),
        value_shape=rules.start.shape,
        twisted=bool(twist_cells),
    )
    blueprint = with_clamps(blueprint, clamped)
    observable = inputs.read_observable(observe, blueprint, rules.start.dtype)
    workers = Workers.find(run_options.devices, traced=is_staged(stream, points, start, clamped, rules, network))
    start_shape = StartShape(blueprint, batch, n_chains, 1, _converter(rules.start.dtype))
    given_values = read_start(start, start_shape, workers, domain_of(model, rules))
    clamps = read_clamps(clamped, start, start_shape)
    job = LatticeJob(
        rules=rules,
        network=network,
        opposite=np.asarray(facts.opposite, rules.start.dtype) if facts and facts.opposite is not None else None,
        symmetric=is_symmetric(system, points, clamps),
        observable=without_derivatives(observable),
        twist_cells=twist_cells,
        update=update,
        blueprint=blueprint,
        description=inputs.describe(system, blueprint),
    )

    is_hot = np.asarray(given_values is None and start == "hot")
    is_known = is_order_known(model, system, blueprint.bipartite, points) & (clamps is None)
    first_values = _named_start(is_hot, is_known, n_chains) if given_values is None else given_values
    launch = Launch.of(
        with_twins_if_needed(job, clamps),
        stream,
        points,
        first_values if clamps is None else clamps.held_on(first_values, start_shape, workers),
        run_options,
        {
            "step_size": rules.longest_step,
            "largest_step": rules.longest_step,
            "target_acceptance": None if rules.step is None else _TARGET_ACCEPTANCE,
        },
        n_chains=n_chains,
        n_sweeps=n_sweeps,
        n_warmup=n_warmup,
        measure_every=measure_every,
    )
    with outside_grad(launch, clamps):
        chains = launch.run(thin=thin)
        sites = np.arange(system.n_sites if observe else 0, dtype=np.uint32)
        circumstances = ModelCircumstances(
            points=points,
            is_known=is_known,
            strength=find_strength(trial, network, points),
            symmetric=job.symmetric,
            hot=is_hot,
            is_cold=np.asarray(given_values is None and start == "cold"),
            n_warmup=chains.n_warmup,
            n_sweeps=chains.n_steps,
            behaviours={}
            if observe is None
            else try_out(rules, job.observable, sites.reshape(system.spin_shape), clamps),
            clamping=None if clamps is None else clamps.facts,
            is_built_in=np.asarray(facts is not None),
        )
        fields = shared_fields(launch, parameters, circumstances, chains)
        single = without_twins(launch.job, chains)
        state, samples = _values_and_samples(job, single.state, single.samples, batch, workers)
        run = Run(state=state, samples=samples, **fields)
    functions = given_rules.measured | ({} if observable is None else {"observe": observable})
    given = Given(given_parameters, given_system, functions)
    return with_gradients(run, Played(launch, chains.state), given, gradient_of, clamps)


def _count_twist_cells(system: System) -> float:
    """The volume over the squared distance between lines of cells, or 0 if the system has no twist to resist."""
    if not isinstance(system, Lattice) or system.boundary != "periodic":
        return 0
    return math.prod(system.shape) * (1 if system.kind == "hypercubic" else 2 / math.sqrt(3))


@functools.cache
def _converter(dtype: np.dtype) -> Callable[[Any], Any]:
    """One function for each type, since compiled programs know it by its identity."""
    return lambda values: values.astype(dtype)


def _named_start(is_hot: Any, is_known: Any, n_chains: int) -> NamedStart:
    """Where the phase is not known, every other chain starts at random, so that a trap shows."""
    is_odd = np.arange(n_chains) % 2 == 1
    return NamedStart(is_hot | (~is_known[:, None] & is_odd[None]))


def _values_and_samples(
    job: LatticeJob, state: Ladders, samples: PyTree, batch: tuple[int, ...], workers: Workers
) -> tuple[jax.Array, PyTree]:
    placement = Placement.of((state, samples), chain_axis=len(batch))
    # The user's numbers play no part, and may be tied to other devices.
    layout = dataclasses.replace(job, rules=None, network=Network(job.network.geometry), observable=None)  # type: ignore[arg-type]
    with tracing_for(accelerator=not workers.on_cpu):
        return _unpack(layout, state, samples, batch, placement)


@functools.partial(jax.jit, static_argnames=("batch", "placement"))
def _unpack(
    job: LatticeJob, state: Ladders, samples: PyTree, batch: tuple[int, ...], placement: Placement
) -> tuple[jax.Array, PyTree]:
    return placement.keep((to_batch(jax.vmap(job.decode)(state), batch), samples_to_batch(samples, batch)))
