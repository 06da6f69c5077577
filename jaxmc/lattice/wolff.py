"""Wolff's cluster update, for any model whose bonds have a mirror symmetry.

One mirror is drawn for the lattice. A cluster grows from one site, along each bond with the chance 1 - exp(-ΔE / T),
where ΔE is what the bond would lose were only one of its ends reflected. Reflecting the whole cluster then costs
nothing but the change in its sites' own energies, which a Metropolis test takes care of. A cluster that reaches a
clamped site stays as it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import unfused
from jaxmc.graphs.clusters import grow_cluster
from jaxmc.graphs.geometry import map_rows
from jaxmc.lattice.local import Sweeper, apart, is_taken
from jaxmc.lattice.network import neighbours_in
from jaxmc.lattice.rules import Components
from jaxmc.lattice.sums import over_sites
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import Stream
from jaxmc.thermal.probabilities import bond_probability, happens


def reflect_cluster(sweeper: Sweeper, stream: Stream, values: Components, n_sites: int) -> Components:
    rules = sweeper.rules
    network = sweeper.network
    point = sweeper.point
    geometry = network.geometry
    reflect: Any = rules.reflect

    def at_every_site(of_chains: jax.Array) -> jax.Array:
        return geometry.weave.spread_units(of_chains, geometry.n_slots)[:, None]

    seed_word, test_word, *mirror_words = stream.draws(sweeper.units, 2 + rules.n_reflecting)
    mirror = tuple(unfused(at_every_site, to_uniform(word, point.temperature.dtype)) for word in mirror_words)
    images = apart(lambda: reflect(values, mirror), len(values))

    colours = jnp.arange(geometry.n_colours, dtype=np.uint32)
    places = jax.vmap(geometry.addresses, out_axes=1)(colours)
    seeds = places == at_every_site(geometry.place(seed_word % np.uint32(n_sites)).astype(np.uint32))
    open_bonds = map_rows(lambda colour: _open_bonds(sweeper, stream, colour, values, images), colours)
    cluster = grow_cluster(geometry, seeds, open_bonds)

    fields = network.fields(point)
    changes = jnp.where(cluster, rules.alone(images, fields) - rules.alone(values, fields), 0)
    taken = is_taken("random-site", test_word, over_sites(network, changes) / point.temperature)
    if sweeper.held is not None:
        taken &= over_sites(network, (cluster & sweeper.held).astype(changes.dtype)) == 0
    turns = cluster & unfused(at_every_site, taken)
    return tuple(jnp.where(turns, *pair) for pair in zip(images, values, strict=True))


def _open_bonds(sweeper: Sweeper, stream: Stream, colour: Any, values: Components, images: Components) -> jax.Array:
    """Whether each slot of a colour follows each of its neighbours into a cluster: (degree, groups, slots)."""
    (band,) = sweeper.network.bands(sweeper.point)
    geometry = band.geometry
    bond = sweeper.rules.bond
    by_direction = neighbours_in(geometry, band.views(values, colour), colour)
    neighbours = tuple(map(jnp.stack, zip(*by_direction, strict=True)))
    own = band.own(values, colour)
    image = band.own(images, colour)
    couplings = band.couplings_of(colour)
    units = geometry.weave.units(sweeper.units, geometry.n_slots)
    streams = jax.vmap(stream.branch)(np.arange(geometry.degree, dtype=np.uint32))

    def try_bonds() -> jax.Array:
        words, _ = jax.vmap(lambda stream: stream.pair(units, geometry.addresses(colour)))(streams)
        loss = couplings * (bond(image, neighbours) - bond(own, neighbours)) / sweeper.point.temperature
        return (couplings != 0) & (happens(words, bond_probability(loss / 2)) | (loss == np.inf))

    return unfused(try_bonds)
