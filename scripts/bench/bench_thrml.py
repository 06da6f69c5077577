"""Gibbs sampling of Boltzmann machines against thrml, which measures nothing as it runs."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from bench_ising import EVERY, UNIT, simulate
from bench_ising_graphs import GENERATOR, TEMPERATURE, weighted
from harness import Entry, compare

from jaxmc._core.threads import count_cores
from jaxmc.ising import Graph, Lattice

KEY = jax.random.key(0)
N_CHAINS = 256
# On the grid, it is faster with so many chains a call than with 4 or 128.
THRML_BATCH = 16


def thrml_entry(graph: Graph, colours: list[np.ndarray], held: np.ndarray, n_sweeps: int) -> Entry:
    """Its chains under `vmap`, in a thread for each core. `colours` are the blocks of free sites."""
    from thrml import Block, SamplingSchedule, SpinNode, sample_states
    from thrml.models import IsingEBM, IsingSamplingProgram

    nodes = [SpinNode() for _ in range(graph.n_sites)]
    edges = [(nodes[i], nodes[j]) for i, j in graph.bonds]
    model = IsingEBM(nodes, edges, jnp.asarray(graph.fields), jnp.asarray(graph.couplings), jnp.array(1 / TEMPERATURE))
    free = [Block([nodes[site] for site in sites]) for sites in colours]
    clamped = [Block([nodes[site] for site in held])] if len(held) else []
    program = IsingSamplingProgram(model, free, clamped)
    schedule = SamplingSchedule(n_warmup=n_sweeps, n_samples=1, steps_per_sample=1)

    @jax.jit
    @jax.vmap
    def chains(key):
        start = [jnp.ones(len(block), bool) for block in free]
        data = [jax.random.bernoulli(key, shape=(len(block),)) for block in clamped]
        return sample_states(key, program, schedule, start, data, free)

    keys = list(jax.random.split(KEY, (N_CHAINS // THRML_BATCH, THRML_BATCH)))

    def run():
        with ThreadPoolExecutor(count_cores()) as pool:
            return list(pool.map(lambda keys: jax.block_until_ready(chains(keys)), keys))

    return Entry(run, N_CHAINS * sum(map(len, colours)) * n_sweeps / 1e9)


def our_entry(graph: Graph, held: np.ndarray, n_sweeps: int) -> Entry:
    """Only the free sites of each chain count, and not those of its twin."""
    options = {"update": "heat-bath"}
    if len(held):
        start = GENERATOR.choice(np.int8([-1, 1]), (N_CHAINS, graph.n_sites))
        options |= {"start": start, "clamped": np.isin(np.arange(graph.n_sites), held)}
    run = functools.partial(simulate, KEY, graph, TEMPERATURE, N_CHAINS, n_sweeps, **options)
    return Entry(run, N_CHAINS * (graph.n_sites - len(held)) * n_sweeps / 1e9)


def main() -> None:
    grid = weighted(Lattice((64, 64)).bonds)
    squares = np.indices((64, 64)).sum(0).ravel() % 2
    visible = np.arange(256)
    hidden = np.arange(256, 384)
    restricted = weighted(np.stack(np.meshgrid(visible, hidden), -1).reshape(-1, 2))
    shown = np.flatnonzero(GENERATOR.random(grid.n_sites) < 0.25)
    none = np.arange(0)
    colours = [np.flatnonzero(squares == colour) for colour in (0, 1)]
    for name, graph, blocks, held in [
        ("a weighted 64x64 grid", grid, colours, none),
        (
            "that grid, with a quarter clamped to each chain's data",
            grid,
            [np.setdiff1d(c, shown) for c in colours],
            shown,
        ),
        ("a restricted Boltzmann machine of 256 + 128 sites", restricted, [visible, hidden], none),
    ]:
        peers = {"thrml": thrml_entry(graph, blocks, held, 50)}
        job = f"Gibbs sampling, {N_CHAINS} chains on {name}, measured every {EVERY} sweeps"
        compare(job, UNIT, our_entry(graph, held, 400), peers, repeats=3)


if __name__ == "__main__":
    main()
