import jax
import jax.numpy as jnp

import jaxmc as mc

SHORT = {"n_sweeps": 4, "n_warmup": 2}
GRAPH = mc.ising.Graph([(0, 1), (1, 2), (2, 0), (2, 3)], couplings=[1.0, -1.0, 0.5, 2.0], fields=0.1)


def simulate(shape, temperature=2.5, **options):
    return lambda key: mc.ising.simulate(key, shape, temperature, **{"n_chains": 16, **SHORT, **options})


def sweep(shape, lattice=None):
    def call(key):
        spins = mc.ising.sweep(key, jnp.ones(shape, jnp.int8), 2.5, lattice=lattice)
        return spins, mc.ising.energy(spins, lattice=lattice)

    return call


def gradient(key):
    def energy(couplings):
        graph = mc.ising.Graph(GRAPH.bonds, couplings)
        return simulate(graph, start=jnp.ones(4), clamped=jnp.arange(4) == 0)(key).estimates["energy"].value

    return jax.grad(energy)(jnp.ones(4))


CALLS = {
    "gradient": gradient,
    "sweep": sweep((4, 4)),
    "sweep_of_a_graph": sweep(4, GRAPH),
    "packed": simulate((4, 4), thin=1, correlations=True, observe=lambda spins: spins[0, 0]),
    "slabs": simulate((64, 4), n_chains=1, update="heat-bath"),
    "packed_wolff": simulate((4, 4), update="wolff"),
    "tempered_glass": simulate((3, 3), [1.0, 2.0], disorder="bimodal", tempering=True),
    "plain": simulate(mc.ising.Lattice((3, 3), second_coupling=0.5), [1.0, 2.0], disorder="gaussian", tempering=True),
    "random_site": simulate(GRAPH, update="random-site"),
    "swendsen_wang": simulate(GRAPH, update="swendsen-wang"),
    "wolff": simulate(GRAPH, update="wolff"),
}
