"""Takes many chains along a schedule of temperatures and fields."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.once import is_staged
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, count_elements, default_float
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.engine.runtime.options import RunOptions, read_options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System, read_system
from jaxmc.ising.annealing.conclusion import RESAMPLED_NAMES, conclude
from jaxmc.ising.annealing.journal import Keeper
from jaxmc.ising.annealing.population import Annealer, Population
from jaxmc.ising.annealing.problem import Problem, read_problem
from jaxmc.ising.annealing.result import Annealed
from jaxmc.ising.annealing.rounds import Annealing
from jaxmc.ising.annealing.schedule import read_schedule
from jaxmc.ising.inputs import SIGNS
from jaxmc.ising.updates.cohorts import COHORT
from jaxmc.ising.updates.selection import choose_updater
from jaxmc.ising.updates.updater import UPDATES, Updater
from jaxmc.ising.updates.whole import in_whole_numbers
from jaxmc.rng.stream import open_stream
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.inputs import read_observable

_CHAINS = 256
_CHAINS_IN_POPULATION = 1024
_POPULATIONS = 16
# Energies this many roundings apart may be equal.
_ROUNDINGS = 32


def anneal(
    key: jax.Array,
    system: Any,
    temperature: Any = None,
    coupling: float = 1.0,
    field: Any = 0.0,
    *,
    n_chains: int | None = None,
    n_sweeps: int = 2000,
    n_points: int | None = None,
    max_cut: bool = False,
    resample: bool = False,
    n_populations: int | None = None,
    start: Any = "hot",
    update: str = "metropolis",
    observe: Callable[[jax.Array], PyTree] | None = None,
    **options: Unpack[RunOptions],
) -> Annealed:
    """Cool ``H = -coupling Σ s_i s_j - field Σ s_i``, and return the lowest state seen and the averages on the way.

    Args:
        key: A JAX key.
        system: The sides of a periodic lattice, a `Lattice`, a `Graph`, a networkx graph or a sparse matrix.
        temperature: One for each point of the schedule, or one for all. By default it is chosen from the couplings.
        coupling: J, of either sign.
        field: B: one for each point, or one for all.
        n_chains: In all: 256 by default, or 1,024 for each population.
        n_sweeps: Those of the whole schedule, rounded up to give every step as many.
        n_points: The length of the default schedule. With `resample`, also the fewest steps to take.
        max_cut: Take the couplings as weights, and find the heaviest cut. It reverses their sign.
        resample: Population annealing: chains are copied or dropped by their weights, and so stay in equilibrium.
        n_populations: With `resample`, the independent populations whose scatter gives the errors; 16 by default.
        start: "hot" (random), or spins: one lattice, or one a chain.
        update: As in `simulate`.
        observe: Maps one chain's spins, as floats, to an array or a dict of arrays to average.
        **options: See `jaxmc.engine.RunOptions`.

    >>> graph = mc.ising.Graph.from_qubo({("a", "a"): -1, ("b", "b"): -2, ("a", "b"): 4, ("b", "c"): -1, ("a", "c"): 1})
    >>> run = mc.ising.anneal(jax.random.key(0), graph)
    >>> run.solution, run.best_energy
    ({'a': 0, 'b': 1, 'c': 1}, -3.0)
    """
    run_options = read_options(options, RunOptions)
    system = read_system(system)
    if is_staged(key, temperature, coupling, field, start, vars(system).get("couplings"), vars(system).get("fields")):
        raise TypeError(
            "anneal works in float64 on the host, and not under jit, vmap or grad; use mc.ising.sweep there"
        )
    checks.choice("update", update, UPDATES)
    n_chains, n_populations = _read_sizes(n_chains, n_populations, resample)
    problem = read_problem(system, coupling, max_cut)
    schedule = read_schedule(problem, temperature, field, n_sweeps, n_points, resample)
    if max_cut and (schedule.field[-1] or problem.fields.any()):
        raise ValueError("max_cut is True, but there are fields, which a cut does not have; use coupling=-1 for those")

    scaled, scaled_coupling = problem.in_units()
    # Slabs hold one lattice in a word, which leaves no lanes to tell the best chains apart.
    updater = in_whole_numbers(choose_updater(scaled, update, None, max(n_chains, COHORT)), scaled)
    observable, own_shapes = _read_observable(observe, system)
    workers = Workers.find(run_options.devices, traced=False)
    n_units, part_units = _choose_blocks(updater, workers, n_chains, n_populations)
    annealer = Annealer(
        updater=updater,
        stream=open_stream(key),
        coupling=np.asarray(scaled_coupling, default_float()),
        last_field=np.asarray(schedule.field[-1] / problem.unit, default_float()),
        observable=observable,
        spin_shape=system.spin_shape,
        n_units=n_units,
        part_units=part_units,
        resamples=bool(resample),
        fixed_sweeps=None if workers.on_cpu else schedule.sweeps_in_every_turn,
    )
    is_bipartite = updater.geometry.sublattice is not None
    keeper = Keeper(problem, schedule, n_chains, n_populations, is_bipartite, count_elements(own_shapes))
    workers = workers.at_most(-(-n_chains // annealer.n_chains))
    annealing = Annealing(annealer, keeper, workers, _read_start(start, system, n_chains, resample))
    annealing.require_room()

    carry = run_resumably(annealing, run_options)
    chains = annealing.finish(carry)
    estimates, readout = conclude(keeper, carry.journal, own_shapes)
    best, n_found = _find_best(problem, chains, schedule.field[-1])
    return Annealed(
        best_spins=best.reshape(system.spin_shape),
        best_energy=problem.exact_energy(best, schedule.field[-1]),
        cut=problem.cut(best) if max_cut else None,
        n_found=n_found,
        estimates=estimates,
        temperature=schedule.temperature[schedule.reported],
        field=schedule.field[schedule.reported],
        n_families=carry.journal.n_families.mean(1) if resample else None,
        state=chains.spins.reshape(n_chains, *system.spin_shape),
        n_sweeps=schedule.n_sweeps,
        _readout=readout,
        _labels=system.labels if isinstance(system, Graph) else None,
        _is_qubo=isinstance(system, Graph) and system.offset is not None,
    )


def _read_sizes(n_chains: Any, n_populations: Any, resample: bool) -> tuple[int, int | None]:
    if not resample:
        if n_populations is not None:
            raise ValueError(f"n_populations is {n_populations}, but only resampling has any; ask for that too")
        return checks.count("n_chains", _CHAINS if n_chains is None else n_chains, maximum=2**30), None
    count = checks.count("n_populations", _POPULATIONS if n_populations is None else n_populations, minimum=2)
    total = checks.count("n_chains", count * _CHAINS_IN_POPULATION if n_chains is None else n_chains, maximum=2**30)
    # Populations must not share a word or a cohort, whose chains share random bits.
    return total + -total % (count * COHORT), count


def _choose_blocks(updater: Updater, workers: Workers, n_chains: int, n_populations: int | None) -> tuple[int, int]:
    """The units of a population, and of the parts that advance together. Neither changes a result."""
    in_cache = 2 ** (updater.block_units(is_glass=False).bit_length() - 1)
    if n_populations:
        n_units = n_chains // n_populations // updater.lanes
        return n_units, int(np.gcd(n_units, in_cache))
    each_worker = -(-n_chains // (updater.lanes * workers.count))
    n_units = min(2 ** (each_worker - 1).bit_length(), in_cache)
    return n_units, n_units


def _read_observable(observe: Any, system: System) -> tuple[Staged | None, PyTree]:
    """The user's function, and the shapes of what it returns."""
    blueprint = Blueprint(system.spin_shape, bipartite=False, disorder=None, tempered=False, correlated=None)
    observable = read_observable(observe, blueprint, default_float())
    if observable is None:
        return None, {}
    shapes = jax.eval_shape(observable, jax.ShapeDtypeStruct(system.spin_shape, default_float()))
    if taken := [name for name in RESAMPLED_NAMES if name in shapes]:
        raise ValueError(f"observe returned {taken[0]!r}, which is built in; give it another name")
    if any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(shapes)):
        raise checks.ComplexError("observe returned complex numbers; return their real and imaginary parts apart")
    return observable, shapes


def _read_start(start: Any, system: System, n_chains: int, resample: bool) -> np.ndarray | None:
    if isinstance(start, str):
        if start != "hot":
            raise ValueError(f"start is {start!r}; use 'hot', or give spins of +1 and -1")
        return None
    if resample:
        raise ValueError(
            "start is given, but resampling begins at infinite temperature, where Z is known; leave it out"
        )
    checks.require("start", start, *SIGNS)
    every = n_chains, *system.spin_shape
    if np.shape(start) not in (system.spin_shape, every):
        raise ValueError(f"start has shape {np.shape(start)}; give one lattice, {system.spin_shape}, or all, {every}")
    return np.broadcast_to(np.asarray(start, np.int8).reshape(-1, system.n_sites), (n_chains, system.n_sites))


def _find_best(problem: Problem, chains: Population, field: float) -> tuple[np.ndarray, int]:
    """The best spins, and how many families had their energy. The device's energies only draw up a shortlist."""
    size = problem.size(field)
    rough = chains.best_energy
    rounding = float(np.finfo(rough.dtype).eps) * size / problem.unit
    shortlist = np.flatnonzero(rough <= rough.min() + _ROUNDINGS * rounding)
    packed = np.packbits(chains.best[shortlist] > 0, axis=1)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    energies = problem.energies(chains.best[shortlist[firsts]], field)[kinds]
    finders = shortlist[energies <= energies.min() + _ROUNDINGS * np.finfo(float).eps * size]
    return chains.best[shortlist[energies.argmin()]].copy(), len(np.unique(chains.best_family[finders]))
