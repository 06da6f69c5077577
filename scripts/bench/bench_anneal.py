"""MaxCut against dwave-samplers: how soon each has the best known cut with a chance of 99%.

Give Gset files as arguments, or in JAXMC_BENCH_GRAPHS, separated as in PATH. Without any it makes graphs of the same
kinds, for which the best of a long run stands in for the best known cut.

Both sides first try a grid of settings, and are then timed afresh at their best. jaxmc keeps its default schedule, and
pays for whole calls. dwave-samplers also tries several schedules, orders and acceptance rules. It has a thread on each
core, and its set-up is shared among many reads.
"""

import itertools
import math
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from bench_ising_graphs import random_pairs
from harness import Entry, compare, note

from jaxmc._core.threads import count_cores
from jaxmc.ising import Graph, Lattice, anneal

BEST_KNOWN = {"G1": 11624, "G11": 564, "G14": 3064, "G22": 13359}
TOO_HARD_TO_RACE = ("G14", "G22")
TOLERANCE = 5e-4
MINUTE = 60
# The seconds for which each setting is tried, tried again if it is among the best, and timed in each repeat.
FIRST_TRY, SECOND_TRY, TIMED = 0.4, 1.5, 1.2
FINALISTS = 3
SEEDS = itertools.count()


def solutions(n_found, n_chains, chains_in_call):
    """How many times over these chains had the cut with a chance of 99%. What runs together counts at most once."""
    missed = 1 - n_found / n_chains
    each_call = 1 if missed == 0 else min(chains_in_call * math.log(missed) / math.log(0.01), 1)
    return each_call * n_chains / chains_in_call


def ours(graph, target, seconds, **settings):
    def run():
        n_calls = n_found = 0
        began = time.perf_counter()
        while time.perf_counter() - began < seconds:
            result = anneal(jax.random.key(next(SEEDS)), graph, max_cut=True, **settings)
            n_found += result.n_found if result.cut >= target else 0
            n_calls += 1
        return solutions(n_found, n_calls * settings["n_chains"], settings["n_chains"])

    anneal(jax.random.key(0), graph, max_cut=True, **settings | {"n_sweeps": 1})
    return Entry(run, lambda count: count)


def theirs(graph, target, seconds, **settings):
    """It minimises +Σ w s s, which is the total weight less twice the cut."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    weights = np.broadcast_to(graph.couplings, len(graph.bonds))
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(np.zeros(graph.n_sites), (*graph.bonds.T, weights), 0, "SPIN")

    def read(n_reads):
        found = SimulatedAnnealingSampler().sample(model, num_reads=n_reads, seed=next(SEEDS), **settings)
        return (weights.sum() - found.record.energy) / 2, found.info["timing"]["sampling_ns"] / 1e9

    n_reads = math.ceil(2 * seconds / read(2)[1])

    def run():
        with ThreadPoolExecutor(count_cores()) as pool:
            cuts = np.concatenate([cuts for cuts, _ in pool.map(read, [n_reads] * count_cores())])
        return solutions((cuts >= target - 1e-9).sum(), len(cuts), count_cores())

    return Entry(run, lambda count: count, target=3)


def ranked(side, graph, target, seconds, grid):
    def rate(settings):
        entry = side(graph, target, seconds, **settings)
        began = time.perf_counter()
        return entry.run() / (time.perf_counter() - began)

    return sorted(grid, key=rate, reverse=True)


def best_of_ours(graph, target):
    grid = [{"n_chains": n, "n_sweeps": sweeps} for n in (64, 128, 256) for sweeps in (200, 400, 800)]
    return ranked(ours, graph, target, FIRST_TRY, grid)[0]


def best_of_theirs(graph, target):
    pull = math.sqrt(2 * np.sum(np.broadcast_to(graph.couplings, len(graph.bonds)) ** 2) / graph.n_sites)
    ranges = [(round(hot / pull, 3), round(cold / pull, 3)) for hot, cold in ((1.2, 8), (1.5, 15), (2, 10))]
    schedules = [
        {},
        *({"beta_range": ends} for ends in ranges),
        {"beta_range": ranges[0], "beta_schedule_type": "linear"},
    ]
    grid = [schedule | {"num_sweeps": sweeps} for schedule in schedules for sweeps in (300, 1000, 3000)]
    finalists = ranked(theirs, graph, target, FIRST_TRY, grid)[:FINALISTS]
    variants = [
        finalists[0] | other for other in ({"randomize_order": True}, {"proposal_acceptance_criteria": "Gibbs"})
    ]
    return ranked(theirs, graph, target, SECOND_TRY, finalists + variants)[0]


def race(name, graph, target):
    began = time.perf_counter()
    anneal(jax.random.key(0), graph, max_cut=True, n_sweeps=1)
    note(f"MaxCut, {name}, compiling the default call", time.perf_counter() - began, "s")
    our_settings, their_settings = best_of_ours(graph, target), best_of_theirs(graph, target)
    print(f"{name}, cut {target:g}: jaxmc at {our_settings}, dwave-samplers at {their_settings}")
    peers = {"dwave-samplers": theirs(graph, target, TIMED, **their_settings)}
    entry = ours(graph, target, TIMED, **our_settings)
    compare(f"MaxCut, {name}, the best known cut with a chance of 99%", "solutions/s", entry, peers)


def approach(name, graph, target):
    """Default calls, each twice as long as the last, until one comes close enough or the minute is over."""
    began = time.perf_counter()
    for doubling in itertools.count():
        cut = anneal(jax.random.key(next(SEEDS)), graph, max_cut=True, n_sweeps=2000 * 2**doubling).cut
        taken = time.perf_counter() - began
        if cut >= target * (1 - TOLERANCE) or taken > MINUTE:
            break
    note(f"MaxCut, {name}, below the best known cut by", 100 * (1 - cut / target), "%", at_most=100 * TOLERANCE)
    note(f"MaxCut, {name}, time to that cut, with compilation", taken, "s", at_most=MINUTE)


def generated():
    torus = Lattice((100, 8)).bonds
    return {
        "a random graph of 800 sites and degree 48": Graph(random_pairs(800, 48)),
        "a 100x8 torus with weights of either sign": Graph(torus, np.random.default_rng(0).choice([-1, 1], len(torus))),
    }


def main() -> None:
    paths = sys.argv[1:] or filter(None, os.environ.get("JAXMC_BENCH_GRAPHS", "").split(os.pathsep))
    graphs = {Path(path).stem: Graph.from_file(path) for path in paths} or generated()
    for name, graph in graphs.items():
        target = BEST_KNOWN.get(name) or anneal(jax.random.key(0), graph, max_cut=True, n_sweeps=10_000).cut
        (approach if name in TOO_HARD_TO_RACE else race)(name, graph, target)


if __name__ == "__main__":
    main()
