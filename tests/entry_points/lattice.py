import jax.numpy as jnp

import jaxmc as mc
from tests.entry_points.ising import GRAPH, SHORT


def simulate(model, shape, temperature=1.0, **options):
    return lambda key: mc.lattice.simulate(key, model(), shape, temperature, n_chains=16, **SHORT, **options)


def sweep(key):
    model = mc.lattice.clock(5)
    return mc.lattice.energy(model, mc.lattice.sweep(key, model, jnp.zeros((4, 4), jnp.int32), 1.0))


CALLS = {
    "sweep": sweep,
    "xy": simulate(mc.lattice.xy, (4, 4), update="over-relaxation", correlations=True, observe=lambda s: s[0, 0]),
    "potts": simulate(lambda: mc.lattice.potts(6), GRAPH, [1.0, 2.0], update="wolff", tempering=True, thin=1),
}
