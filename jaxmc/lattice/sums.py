"""What is measured on whole lattices at one temperature. Results end in an axis of chains."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import add_in_turn, unfused
from jaxmc.graphs.geometry import add_colours
from jaxmc.graphs.weave import add_runs
from jaxmc.lattice.network import Band, Network
from jaxmc.lattice.rules import Components, Rules
from jaxmc.thermal.interactions import Point


def total_energy(rules: Rules, network: Network, point: Point, values: Components) -> jax.Array:
    alone = over_sites(network, rules.alone(values, network.fields(point)))
    return _over_bonds(network, point, rules.bond, values) + alone


def over_sites(network: Network, terms: jax.Array) -> jax.Array:
    return _add_rows(network.add_sites(terms))


def total_orders(rules: Rules, network: Network, values: Components) -> tuple[jax.Array, jax.Array | None]:
    """The sum of the order parameter, component by component; and with opposite signs on the two sublattices."""
    orders = rules.orders(values)
    by_colour = jnp.concatenate([network.add_sites(each) for each in orders])
    uniform = _add_rows(by_colour)
    halves = network.geometry.sublattice
    if halves is None:
        return uniform, None
    signs = jnp.where(halves, -1, 1).astype(uniform.dtype)
    if signs.shape[-1] == 1:
        return uniform, _add_rows(by_colour * signs[None])
    return uniform, _add_rows(jnp.concatenate([network.add_sites(each * network.spread(signs)) for each in orders]))


def twist_stiffness(network: Network, point: Point, values: Components) -> jax.Array:
    """For XY spins, a quantity whose mean is ∂²F/∂φ², if each cell along the first axis turns φ further."""
    curvature = _over_bonds(network, point, lambda a, b: a[0] * b[0] + a[1] * b[1], values, power=2)
    current = _over_bonds(network, point, lambda a, b: a[0] * b[1] - a[1] * b[0], values, power=1)
    return curvature - current * (current / point.temperature)


def squared_length(vectors: jax.Array) -> jax.Array:
    """From the shape (components, chains)."""
    return _add_rows(vectors**2)


def _over_bonds(
    network: Network, point: Point, term: Callable[..., jax.Array], values: Components, power: int = 0
) -> jax.Array:
    """Σ J x^power term(a, b), with each bond once. That product is the same from both its ends."""
    bands = network.bands(point)
    has_end_on_first_colour = len(bands) == 1 and network.geometry.n_colours == 2

    def of_band(band: Band) -> jax.Array:
        def of_colour(colour: Any) -> jax.Array:
            def add(own: Components, views: Any) -> jax.Array:
                return band.add_bonds(lambda neighbour: term(own, neighbour), views, colour, power)

            return unfused(add, band.own(values, colour), band.views(values, colour))

        if has_end_on_first_colour:
            return band.geometry.weave.add_slots(of_colour(np.uint32(0)))
        return band.geometry.weave.add_slots(add_colours(of_colour, band.geometry.n_colours)) / 2

    return add_in_turn(map(of_band, bands)).ravel()


def _add_rows(rows: jax.Array) -> jax.Array:
    """Over the axis before the chains, in an order that their number does not change."""
    *leading, _, n_chains = rows.shape
    return add_runs(rows.reshape(*leading, -1), n_chains)
