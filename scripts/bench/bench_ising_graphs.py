"""Graphs with Gaussian couplings and fields, at T = 1, against dwave-samplers, which measures nothing as it runs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from bench_ising import EVERY, UNIT, ours
from harness import Entry, compare

from jaxmc._core.threads import count_cores
from jaxmc.ising import Graph

TEMPERATURE = 1.0
GENERATOR = np.random.default_rng(0)


def all_pairs(n_sites):
    return np.transpose(np.triu_indices(n_sites, 1))


def random_pairs(n_sites, mean_degree):
    return GENERATOR.choice(all_pairs(n_sites), n_sites * mean_degree // 2, replace=False)


def with_hubs(n_sites, n_hubs):
    """Each hub is joined to half of the other sites."""
    spokes = [
        np.stack([np.full(n_sites // 2, n_sites + hub), GENERATOR.choice(n_sites, n_sites // 2, replace=False)], 1)
        for hub in range(n_hubs)
    ]
    return np.concatenate([random_pairs(n_sites, 6), *spokes])


def weighted(bonds) -> Graph:
    """A typical site feels a local field of about 1."""
    n_sites = bonds.max() + 1
    couplings = GENERATOR.normal(size=len(bonds)) / np.sqrt(2 * len(bonds) / n_sites)
    return Graph(bonds, couplings, GENERATOR.normal(size=n_sites) / 10)


def dwave_entry(graph: Graph, n_sweeps: int) -> Entry:
    """A read on each core: it releases Python's lock. Its energy has the opposite sign."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    model = dimod.BinaryQuadraticModel.from_numpy_vectors(-graph.fields, (*graph.bonds.T, -graph.couplings), 0, "SPIN")
    schedule = {"beta_schedule_type": "custom", "beta_schedule": [1 / TEMPERATURE], "num_sweeps_per_beta": n_sweeps}

    def read(seed):
        return SimulatedAnnealingSampler().sample(model, num_reads=1, seed=seed, **schedule).first.energy

    def run():
        with ThreadPoolExecutor(count_cores()) as pool:
            return list(pool.map(read, range(count_cores())))

    return Entry(run, count_cores() * graph.n_sites * n_sweeps / 1e9, target=4)


def main() -> None:
    for name, bonds, n_sweeps in [
        ("a graph of 2,000 sites and degree 20", random_pairs(2000, 20), 800),
        ("a graph of 2,000 sites and degree 6 with four hubs", with_hubs(2000, 4), 800),
        ("a complete graph of 200 sites", all_pairs(200), 2000),
    ]:
        graph = weighted(bonds)
        peers = {"dwave-samplers": dwave_entry(graph, 8 * n_sweeps)}
        for every, how_often in (EVERY, f"every {EVERY} sweeps"), (1, "every sweep"):
            entry = ours(graph, TEMPERATURE, 256, n_sweeps, measure_every=every)
            compare(f"Ising, 256 chains on {name}, measured {how_often}", UNIT, entry, peers, repeats=3)


if __name__ == "__main__":
    main()
