"""The trial function of an atom or a molecule."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.precision import full_precision
from jaxmc._core.tree import default_float
from jaxmc.vmc.molecules.determinants import log_product
from jaxmc.vmc.molecules.hartree_fock import MeanField
from jaxmc.vmc.molecules.jastrow import jastrow_shapes, log_jastrow
from jaxmc.vmc.molecules.nuclei import MOST_ELECTRONS, take

_SPIN_NAMES = ("up", "down")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SlaterJastrow:
    """The `log_psi` of a `molecule`: ``determinant(orbitals(params, x)) + jastrow(params, x)``.

    Each part reads only its own keys of `params`, so a function of your own may add others.

    Attributes:
        spins: The numbers of electrons of spin up, which come first in a configuration, and of spin down.

    >>> lithium = mc.vmc.molecule([("Li", (0, 0, 0))])
    >>> psi, x = lithium.log_psi, jnp.eye(3)
    >>> [matrix.shape for matrix in jax.eval_shape(psi.orbitals, lithium.params, x)]
    [(2, 2), (1, 1)]
    """

    spins: tuple[int, int]
    _field: MeanField

    def __call__(self, params: Mapping[str, Any], x: jax.Array) -> jax.Array:
        slater = self.determinant(self.orbitals(params, x))
        # XLA cannot see through a complex sum, and would find the Jastrow factor again for the sign.
        return jax.lax.complex(slater.real + self.jastrow(params, x), slater.imag)

    def __repr__(self) -> str:
        return f"SlaterJastrow(spins={self.spins})"

    @full_precision()
    def orbitals(self, params: Mapping[str, Any], x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A matrix of shape (electrons, orbitals) for each spin. Every orbital has the right cusp at every nucleus."""
        x = self._read_configuration(x)
        mixing = _read_params(params, _orbital_shapes(self))
        n_up, n_down = self.spins
        of_each_spin = []
        for spin, (name, count) in enumerate(zip(_SPIN_NAMES, self.spins, strict=True)):
            mixed = self._field.orbitals[spin, :count].astype(x.dtype)
            if name in mixing:
                mixed = mixed + jnp.tensordot(mixing[name], self._field.changes[spin].astype(x.dtype), 1)
            of_each_spin.append(jnp.pad(mixed, [(0, n_up - count), (0, 0)]))
        coefficients = take(jnp.stack(of_each_spin), np.repeat([0, 1], self.spins))
        values = jnp.einsum("eof,fe->eo", coefficients, self._field.basis.at(x))
        return values[:n_up], values[n_up:, :n_down] if n_down else jnp.zeros((0, 0), x.dtype)

    def determinant(self, orbitals: Sequence[jax.Array]) -> jax.Array:
        """The log of the product of the determinants of real matrices. Its imaginary part, 0 or pi, is the sign."""
        shapes = [np.shape(matrix) for matrix in orbitals]
        are_square = all(len(shape) == 2 and shape[0] == shape[1] <= MOST_ELECTRONS for shape in shapes)
        if not are_square or not any(shape[0] for shape in shapes) or any(map(jnp.iscomplexobj, orbitals)):
            raise ValueError(
                f"orbitals has the shapes {shapes}; give a list of real square matrices of up to {MOST_ELECTRONS} rows"
            )
        return log_product(orbitals)

    def jastrow(self, params: Mapping[str, Any], x: jax.Array) -> jax.Array:
        """The log of the Jastrow factor, which has the right cusps between electrons and none at the nuclei."""
        nuclei = self._field.basis.nuclei
        own = _read_params(params, jastrow_shapes(nuclei, self.spins))
        return log_jastrow(nuclei, self.spins, own, self._read_configuration(x))

    def _read_configuration(self, x: Any) -> jax.Array:
        shape = sum(self.spins), 3
        if np.shape(x) != shape:
            raise ValueError(f"a configuration has shape {np.shape(x)}; give these electrons one of shape {shape}")
        return jnp.asarray(x, default_float())


def first_params(psi: SlaterJastrow) -> dict[str, np.ndarray]:
    """All are 0: the orbitals are those of Hartree-Fock, and the Jastrow factor has only its cusps."""
    shapes = _orbital_shapes(psi) | jastrow_shapes(psi._field.basis.nuclei, psi.spins)
    return {name: np.zeros(shape, default_float()) for name, shape in shapes.items()}


def _orbital_shapes(psi: SlaterJastrow) -> dict[str, tuple[int, ...]]:
    of_each_spin = zip(_SPIN_NAMES, psi._field.changes, strict=True)
    return {name: (len(changes),) for name, changes in of_each_spin if len(changes)}


def _read_params(params: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, jax.Array]:
    for name, shape in shapes.items():
        if not isinstance(params, Mapping) or name not in params or np.shape(params[name]) != shape:
            raise ValueError(f"params has no array {name!r} of shape {shape}; start from the molecule's own params")
    return {name: jnp.asarray(params[name], default_float()) for name in shapes}
