"""Sweeps that offer each site a new value in turn: Metropolis, and over-relaxation.

Sites of one colour share no bond, so all of them are tried at once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import add_in_turn, unfused
from jaxmc._core.loops import for_accelerator
from jaxmc.lattice.network import Band, Network
from jaxmc.lattice.rules import Components, Rules
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import Stream
from jaxmc.rng.words import join_words, split_words
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.probabilities import is_flipped

# From a band, a colour, its values, the views of its neighbours and a function that gives its random words.
Offer = Callable[[Band, Any, Components, Any, Callable[[], list[jax.Array]]], Components]


@dataclasses.dataclass(frozen=True)
class Sweeper:
    """For a block of `units` at one temperature. `held` is None, or True at the clamped sites of a component."""

    rules: Rules
    network: Network
    point: Point
    units: jax.Array
    held: jax.Array | None = None

    def metropolis(self, stream: Stream, values: Components, step: Any) -> tuple[Components, jax.Array]:
        """The new values, and where they are those that the model proposed."""

        def offer(band: Band, colour: Any, own: Components, views: Any, words: Callable[[], list]) -> Components:
            def proposed() -> Components:
                uniforms = tuple(to_uniform(word, step.dtype) for word in words())
                return self.rules.propose(own, uniforms, step)

            return apart(proposed, len(own))

        return self._sweep("metropolis", offer, self.rules.n_proposing, stream, values)

    def over_relax(self, stream: Stream, values: Components) -> Components:
        """Turn each unit vector half way round the pull of its neighbours and its field.

        With bonds of -a · b that costs nothing, and so moves far. The acceptance test makes it right for any others.
        """

        def offer(band: Band, colour: Any, own: Components, views: Any, no_words: Any) -> Components:
            def pull_along(axis: int) -> jax.Array:
                bonds = band.add_bonds(lambda neighbour: neighbour[0], views[axis : axis + 1], colour)
                return bonds if axis else bonds + band.fields_of(colour)

            pull = tuple(unfused(lambda axis=axis: pull_along(axis)) for axis in range(len(own)))
            return apart(lambda: _turn_about(pull, own), len(own))

        return self._sweep("random-site", offer, 0, stream, values)[0]

    def _sweep(
        self, rule: str, offer: Offer, n_words: int, stream: Stream, values: Components
    ) -> tuple[Components, jax.Array]:
        """`rule` is that of `is_flipped`, and `offer` needs `n_words` for each site."""
        streams = [stream.branch(index) for index in range(n_words // 2 + 1)]

        def sweep_band(band: Band, carry: tuple[Components, jax.Array]) -> tuple[Components, jax.Array]:
            def update(colour: jax.Array, carry: tuple[Components, jax.Array]) -> tuple[Components, jax.Array]:
                values, moved = carry
                words = _draw(streams, self.units, band, colour)
                old = band.own(values, colour)
                views = band.views(values, colour)
                new = offer(band, colour, old, views, lambda: words()[:n_words])
                taken = unfused(lambda: is_taken(rule, words()[-1], self._cost(band, colour, views, old, new)))
                if self.held is not None:
                    taken &= ~band.geometry.own(self.held, colour)
                own = tuple(jnp.where(taken, *pair) for pair in zip(new, old, strict=True))
                return band.put(values, colour, own), band.geometry.put(moved, colour, taken)

            return band.geometry.each_colour(update, carry)

        carry = values, jnp.zeros(values[0].shape, bool)
        for band in self.network.bands(self.point):
            carry = sweep_band(band, carry)
        return carry

    def _cost(self, band: Band, colour: Any, views: Any, old: Components, new: Components) -> jax.Array:
        rules = self.rules
        bonds = band.add_bonds(lambda other: rules.bond(new, other) - rules.bond(old, other), views, colour)
        fields = band.fields_of(colour)
        return (bonds + (rules.alone(new, fields) - rules.alone(old, fields))) / self.point.temperature


def is_taken(rule: str, word: jax.Array, cost: jax.Array) -> jax.Array:
    """A cost of NaN is taken, so that an energy of NaN shows in the results, and forbidden starts are left."""
    return is_flipped(rule, word, cost) | jnp.isnan(cost)


def apart(function: Callable[[], Components], n_components: int) -> Components:
    """``function()``, stored. A CPU would else compute a component again for each of its readers."""
    if for_accelerator():
        return jax.lax.optimization_barrier(function())
    traced_once = jax.jit(function)
    return tuple(unfused(lambda index=index: traced_once()[index]) for index in range(n_components))


def _draw(streams: list[Stream], units: jax.Array, band: Band, colour: Any) -> Callable[[], list[jax.Array]]:
    """Two words from each stream for each slot. They are unpacked by a function, within the loop that reads them."""
    geometry = band.geometry

    def hashed(stream: Stream) -> tuple[jax.Array, jax.Array]:
        return stream.pair(geometry.weave.units(units, geometry.n_slots), geometry.addresses(colour))

    if for_accelerator():
        return lambda: [word for stream in streams for word in hashed(stream)]
    pairs = [unfused(lambda stream: join_words(*hashed(stream)), stream) for stream in streams]
    return lambda: [word for pair in pairs for word in split_words(pair)]


def _turn_about(pull: Components, spin: Components) -> Components:
    # In units of its own size, no pull underflows when it is squared.
    size = jnp.maximum(add_in_turn(map(abs, pull)), np.finfo(pull[0].dtype).tiny)
    axis = [component / size for component in pull]
    squared = _dot(axis, axis)
    along = 2 * _dot(axis, spin) / jnp.where(squared > 0, squared, 1)
    turned = [along * towards - component for towards, component in zip(axis, spin, strict=True)]
    # Rounding would change the length, a little in each sweep.
    correction = 1.5 - 0.5 * _dot(turned, turned)
    return tuple(correction * component for component in turned)


def _dot(a: Any, b: Any) -> jax.Array:
    return add_in_turn(x * y for x, y in zip(a, b, strict=True))
