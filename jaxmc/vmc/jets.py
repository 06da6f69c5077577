"""Arrays that carry their Jacobians and Laplacians, and the rules of calculus for them.

For y = f(u), the Laplacian is f' lap(u) + f'' |grad u|^2. Elementwise operations keep every gradient a combination of
the few that went in. So a function of three distances carries three slopes, and no derivative in any coordinate.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching_rules import computed_once
from jaxmc._core.precision import full_precision
from jaxmc.vmc.jacobians import Base, Jacobian, add_up

_MOST_BASES = 4
_MOST_REPEATED_ENTRIES = 2**20
_LONGEST_REPEATED = 3
_FEWEST_STORED_TERMS = 4


@dataclasses.dataclass(frozen=True)
class Jet:
    """An array whose Jacobian is the sum of some bases, each times its slope. A constant has none.

    Attributes:
        slopes: Arrays that broadcast to the value, or Python numbers.
        laplacian: Likewise, or None if the array is linear in the coordinates, or piecewise so.
        length: Roughly that of the formula for its Laplacian, since the last sum.
    """

    value: Any
    slopes: Mapping[Base, Any] = dataclasses.field(default_factory=dict)
    laplacian: Any = None
    length: int = 0

    @staticmethod
    def of(value: jax.Array, jacobian: Jacobian, laplacian: Any) -> "Jet":
        return Jet(value, {Base.whole(jacobian): 1}, laplacian)

    @property
    def jacobian(self) -> Jacobian:
        return add_up([base.times(slope) for base, slope in self.slopes.items()])

    def whole(self, part: Any) -> jax.Array:
        """A slope or the Laplacian, with the value's shape and type."""
        return jnp.broadcast_to(jnp.asarray(part, self.value.dtype), self.value.shape)

    def merged(self) -> "Jet":
        return Jet.of(self.value, self.jacobian, self.laplacian)

    def rearranged(self, move: Callable[[Any], Any]) -> "Jet":
        """`move` copies the elements of an array, NumPy's or JAX's."""
        slopes: dict[Base, Any] = {}
        for base, slope in self.slopes.items():
            moved = base.with_rows(move(base.rows))
            slopes[moved] = _total([slopes.get(moved), slope if np.ndim(slope) == 0 else move(self.whole(slope))])
        return Jet(move(self.value), slopes, map_laplacian(self, move), self.length)

    def broadcast(self, shape: tuple[int, ...]) -> "Jet":
        slopes = {base.with_rows(np.broadcast_to(base.rows, shape)): slope for base, slope in self.slopes.items()}
        return dataclasses.replace(self, slopes=slopes)


class Partials(NamedTuple):
    """Those of an elementwise function, by the places of its inputs. Each pair of places is listed once."""

    first: Mapping[int, Any]
    second: Mapping[tuple[int, int], Any]


def chain_rule(value: jax.Array, partials: Partials, inputs: Sequence[Jet], weights: jax.Array) -> Jet:
    inputs = [jet.broadcast(value.shape) for jet in inputs]
    slopes: dict[Base, Any] = {}
    terms = []
    for place, partial in partials.first.items():
        for base, slope in inputs[place].slopes.items():
            slopes[base] = _total([slopes.get(base), _times(partial, slope)])
        terms.append(_times(partial, inputs[place].laplacian))
    for (one, other), partial in partials.second.items():
        overlap = _overlap(inputs[one], inputs[other], weights)
        terms.append(_times(_times(1 if one == other else 2, partial), overlap))
    is_linear = not partials.second and all(jet.laplacian is None for jet in inputs)
    laplacian = None if is_linear else _total(terms, empty=0)
    result = Jet(value, slopes, laplacian, max(jet.length for jet in inputs) + len(slopes) * bool(partials.second))
    # The Jacobian of a linear function is the same for all walkers, so merging it costs them nothing.
    return result.merged() if len(slopes) > (1 if is_linear else _MOST_BASES) else result


def sum_rule(value: jax.Array, jet: Jet, axes: tuple[int, ...]) -> Jet:
    """Along the axes where a base stays the same, only its slope is added up."""
    add = _sum if jet.length <= _LONGEST_REPEATED else _sum_stored
    slopes: dict[Base, Any] = {}
    jacobians = []
    for base, slope in jet.slopes.items():
        alike = tuple(axis for axis in axes if base.is_alike_along(axis))
        first = base.first_along(alike)
        total = jnp.expand_dims(add(jet.whole(slope), alike), alike) if alike else slope
        if len(alike) < len(axes):
            jacobians.append(first.times(total).sum(axes))
            continue
        kept = first.with_rows(first.rows.reshape(value.shape))
        slopes[kept] = _total([slopes.get(kept), jnp.reshape(total, value.shape) if alike else total])
    if jacobians:
        slopes[Base.whole(add_up(jacobians))] = 1
    return Jet(value, slopes, map_laplacian(jet, lambda laplacian: add(laplacian, axes)))


def _sum(terms: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    return terms.sum(axes)


def _sum_stored(terms: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """For terms whose formula is too long to vectorise if repeated. `each_walker` stores those of a longer sum."""
    kept = [length for axis, length in enumerate(terms.shape) if axis not in axes]
    in_one_axis = jnp.moveaxis(terms, axes, range(-len(axes), 0)).reshape(*kept, -1)
    n_terms = in_one_axis.shape[-1]
    if 1 < n_terms < _FEWEST_STORED_TERMS:
        in_one_axis = jnp.pad(in_one_axis, [(0, 0)] * len(kept) + [(0, _FEWEST_STORED_TERMS - n_terms)])
    return in_one_axis.sum(-1)


@full_precision()
def product_rule(jet: Jet, matrices: jax.Array) -> Jet:
    """For constant `matrices` of shape (..., rows, columns), each times a vector along the last axis of the jet."""
    jacobian = jet.jacobian.alike_along([jet.value.ndim - 1])

    def multiply(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
        # With a matrix for each vector, XLA does not merge other axes with the walkers', which stops it vectorising.
        shape = *vectors.shape[:-1], *matrices.shape[-2:]
        each = jnp.broadcast_to(matrices, shape) if math.prod(shape) <= _MOST_REPEATED_ENTRIES else matrices
        return jnp.einsum("...rc,...c->...r", each, computed_once(vectors))

    entries = multiply(matrices[..., None, :, :], jacobian.entries.mT).mT
    coordinates = np.broadcast_to(jacobian.coordinates[..., :1, :], entries.shape)
    by_matrices = functools.partial(multiply, matrices)
    return Jet.of(by_matrices(jet.value), Jacobian(entries, coordinates), map_laplacian(jet, by_matrices))


def map_laplacian(jet: Jet, linear: Callable[[jax.Array], jax.Array]) -> Any:
    is_zero = jet.laplacian is None or _is_number(jet.laplacian, 0)
    return jet.laplacian if is_zero else linear(jet.whole(jet.laplacian))


def _overlap(one: Jet, other: Jet, weights: jax.Array) -> Any:
    """The weighted product of two gradients, or None if they share no coordinate."""
    pairs: Iterable[Any] = itertools.product(one.slopes, other.slopes)
    if one is other:
        pairs = itertools.combinations_with_replacement(one.slopes, 2)
    terms = []
    for left, right in pairs:
        if (product := left.overlap(right, weights)) is not None:
            count = 2 if one is other and left != right else 1
            terms.append(functools.reduce(_times, [count, one.slopes[left], other.slopes[right], product]))
    return _total(terms)


def _is_number(part: Any, number: int) -> bool:
    return isinstance(part, int) and part == number


def _times(one: Any, other: Any) -> Any:
    if one is None or other is None or _is_number(other, 0):
        return None
    return other if _is_number(one, 1) else one if _is_number(other, 1) else one * other


def _total(terms: Iterable[Any], empty: Any = None) -> Any:
    given = [term for term in terms if term is not None]
    return sum(given[1:], given[0]) if given else empty
