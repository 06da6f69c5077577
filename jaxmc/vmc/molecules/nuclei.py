"""Fixed nuclei, the electrons about them, and their Coulomb energy."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import is_traced, static, struct

MOST_ELECTRONS = 10
SYMBOLS = (
    *("H", "He", "Li", "Be", "B", "C", "N", "O", "F", "Ne", "Na", "Mg", "Al", "Si", "P", "S", "Cl", "Ar"),
    *("K", "Ca", "Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Zn", "Ga", "Ge", "As", "Se", "Br", "Kr"),
)
_EXAMPLE = '[("Li", (0, 0, 0)), ("H", (0, 0, 3.015))]'
_NEAREST = 1e-3


@struct
class Nuclei:
    """Point charges. Called on the electrons' positions, it gives the energy of all the charges together."""

    charges: tuple[float, ...] = static()
    places: tuple[tuple[float, ...], ...] = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        attraction = jnp.sum(np.array(self.charges, x.dtype)[:, None] / self.distances(x))
        repulsion = jnp.sum(1 / pair_distances(x)) if len(x) > 1 else 0
        return repulsion - attraction + self.repulsion

    @property
    def repulsion(self) -> float:
        first, second = np.triu_indices(len(self.charges), 1)
        charges = np.array(self.charges)
        return float(np.sum(charges[first] * charges[second] / self.separations[first, second]))

    @property
    def separations(self) -> np.ndarray:
        places = np.array(self.places)
        return np.linalg.norm(places[:, None] - places, axis=-1)

    def distances(self, x: jax.Array) -> jax.Array:
        """Of shape (nuclei, electrons)."""
        return _length(x[None] - _as_array(self.places, x.dtype))


def pair_distances(x: jax.Array) -> jax.Array:
    """In the order of `np.triu_indices`."""
    first, second = np.triu_indices(len(x), 1)
    return _length(take(x, first) - take(x, second))


def take(array: jax.Array, indices: np.ndarray) -> jax.Array:
    """``array[indices]``, for which JAX would compile several small programs that check the indices."""
    if np.array_equal(indices, np.arange(len(array))):
        return array
    if len(array) == 1 and indices.ndim == 1:
        return jnp.broadcast_to(array, (len(indices), *array.shape[1:]))
    kept_axes = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(kept_axes, collapsed_slice_dims=(0,), start_index_map=(0,))
    rows = indices.astype(np.int32)[..., None]
    return jax.lax.gather(array, rows, numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


@functools.lru_cache(maxsize=32)  # Only from the very same array does XLA see that two sets of distances are one.
def _as_array(places: tuple[tuple[float, ...], ...], dtype: Any) -> np.ndarray:
    return np.array(places, dtype)[:, None]


def _length(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def read_nuclei(given: Any) -> Nuclei:
    if is_traced(given):
        raise TypeError("nuclei is traced, but the orbitals are found on the host; build the molecule outside jit")
    if not isinstance(given, list | tuple) or not given or not all(map(_is_pair, given)):
        raise ValueError(f"nuclei is {given!r}; give a list of (symbol or charge, position), such as {_EXAMPLE}")
    nuclei = Nuclei(tuple(_read_charge(kind) for kind, _ in given), tuple(_read_place(place) for _, place in given))
    for first, second in np.argwhere(np.triu(nuclei.separations < _NEAREST, 1)):
        raise ValueError(
            f"nuclei {first} and {second} are both at {nuclei.places[first]}; put them at least {_NEAREST} bohr apart"
        )
    return nuclei


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2


def _read_charge(kind: Any) -> float:
    if isinstance(kind, str):
        return SYMBOLS.index(checks.choice("a nucleus", kind, SYMBOLS)) + 1.0
    checks.scalar("a nuclear charge", kind)
    return float(checks.real_array("a nuclear charge", kind, checks.POSITIVE, float))


def _read_place(place: Any) -> tuple[float, ...]:
    coordinates = checks.real_array("a nuclear position", place, dtype=float)
    if coordinates.shape != (3,):
        raise ValueError(f"a nuclear position is {place!r}; give three coordinates, in bohr")
    return tuple(coordinates.tolist())


def count_electrons(nuclei: Nuclei, charge: Any, spin: Any) -> tuple[int, int]:
    """Those of spin up and of spin down."""
    if isinstance(charge, bool) or not isinstance(charge, numbers.Real):
        raise TypeError(f"charge is {charge!r}; give the charge of the whole molecule as a number")
    checks.finite("charge", charge)
    left = sum(nuclei.charges) - float(charge)
    n_electrons = round(left)
    if abs(left - n_electrons) > 1e-6 or not 1 <= n_electrons <= MOST_ELECTRONS:
        raise ValueError(
            f"charge is {charge!r}, which leaves these nuclei {left:g} electrons; "
            f"choose them so that it leaves a whole number from 1 to {MOST_ELECTRONS}"
        )
    possible = range(n_electrons % 2, n_electrons + 1, 2)
    excess = _usual_spin(nuclei, n_electrons) if spin is None else spin
    if isinstance(excess, bool) or not isinstance(excess, numbers.Real) or excess not in possible:
        raise ValueError(
            f"spin is {spin!r}; it counts up less down electrons, so for {n_electrons} use one of "
            f"{', '.join(map(str, possible))}"
        )
    n_down = (n_electrons - int(float(excess))) // 2
    return n_electrons - n_down, n_down


def _usual_spin(nuclei: Nuclei, n_electrons: int) -> int:
    """Hund's rule for the 2p shell of an atom, and otherwise the least."""
    n_in_p = n_electrons - 4
    return min(n_in_p, 6 - n_in_p) if len(nuclei.charges) == 1 and n_in_p > 0 else n_electrons % 2
