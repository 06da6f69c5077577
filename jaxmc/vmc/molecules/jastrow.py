"""A Jastrow factor in the manner of Boys and Handy: polynomials in distances that are squeezed into (-1, 1).

Only one term has a slope where two particles meet, and no parameter changes that slope.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.vmc.molecules.nuclei import Nuclei, pair_distances, take

_ONE_BODY_TERMS = 3
_TWO_BODY_TERMS = 3
_THREE_BODY_TERMS = 6


def jastrow_shapes(nuclei: Nuclei, spins: tuple[int, int]) -> dict[str, tuple[int, ...]]:
    """Those of its parameters. Pairs of like and of unlike spin have their own, if there are any such pairs."""
    if sum(spins) == 1:
        return {}
    n_nuclei = len(nuclei.charges)
    n_kinds = len(set(_are_alike(spins)))
    return {
        "ranges": (1 + n_nuclei,),
        "one_body": (_ONE_BODY_TERMS, n_nuclei),
        "two_body": (n_kinds, _TWO_BODY_TERMS),
        "three_body": (n_kinds, _THREE_BODY_TERMS, n_nuclei),
    }


def log_jastrow(nuclei: Nuclei, spins: tuple[int, int], params: dict[str, Any], x: jax.Array) -> jax.Array:
    if sum(spins) == 1:
        return jnp.zeros((), x.dtype)
    are_alike = _are_alike(spins)
    _, kinds = np.unique(are_alike, return_inverse=True)
    rates = _usual_rates(nuclei).astype(x.dtype) * jnp.exp(-2 * jnp.tanh(params["ranges"] / 2))

    apart = _squeeze(rates[0] * pair_distances(x))
    pair = 1 - 2 * apart**2
    slopes = np.where(are_alike, 1 / 4, 1 / 2).astype(x.dtype)
    two_body = slopes / rates[0] * apart + _polynomial(take(params["two_body"], kinds).T, pair)

    near = 1 - 2 * _squeeze(rates[1:, None] * nuclei.distances(x)).T ** 2
    one_body = _polynomial(params["one_body"][:, None], near)
    first, second = (take(near, electrons) for electrons in np.triu_indices(len(x), 1))
    three_body = _three_body(take(params["three_body"], kinds).swapaxes(0, 1), first, second, pair[:, None])
    return jnp.sum(one_body) + jnp.sum(three_body + two_body[:, None] / len(nuclei.charges))


def _are_alike(spins: tuple[int, int]) -> np.ndarray:
    first, second = np.triu_indices(sum(spins), 1)
    return (first < spins[0]) == (second < spins[0])


def _usual_rates(nuclei: Nuclei) -> np.ndarray:
    """The inverse ranges of the terms between electrons, then of those about each nucleus."""
    return np.array([max(nuclei.charges), *nuclei.charges]) / 3


def _squeeze(distance: jax.Array) -> jax.Array:
    return 1 - jnp.exp(-distance)


def _polynomial(coefficients: jax.Array, variable: jax.Array) -> jax.Array:
    """With no constant term."""
    total = coefficients[-1] * variable
    for power in reversed(range(len(coefficients) - 1)):
        total = (total + coefficients[power]) * variable
    return total


def _three_body(c: jax.Array, first: jax.Array, second: jax.Array, pair: jax.Array) -> jax.Array:
    """Every term up to the third degree that is symmetric in the electrons and not of one or two bodies."""
    both = first + second
    product = first * second
    with_both = pair * (c[0] + c[1] * pair + c[2] * both)
    with_product = c[3] + c[4] * pair + c[5] * both
    return both * with_both + product * with_product
