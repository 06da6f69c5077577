"""The ways in which parameters may change the occupied orbitals."""

import numpy as np

from jaxmc.vmc.molecules.basis import Basis

# A diffuse part would give a core orbital a lobe far out, which walkers rarely find and an optimiser cannot judge.
_SLOWEST_DECAY = 0.7  # As a part of the orbital's own.
_LEAST_NEW = 0.5


def with_fixed_signs(functions: np.ndarray) -> np.ndarray:
    """Rows of coefficients whose signs do not depend on rounding. Any rule will do that no symmetry can tie."""
    return functions * np.sign(functions @ np.cos(np.arange(functions.shape[-1])))[..., None]


def find_changes(basis: Basis, orbitals: np.ndarray, levels: np.ndarray, n_occupied: int) -> np.ndarray:
    """For one spin, of shape (parameters, occupied, functions). Each adds a normalised function to one orbital."""
    changes = [np.zeros((0, n_occupied, len(basis.exponents)))]
    for place, level in enumerate(levels[:n_occupied]):
        is_diffuse = basis.exponents < _SLOWEST_DECAY * np.sqrt(max(-2 * level, 0))
        _, sizes, mixtures = np.linalg.svd(orbitals[:, is_diffuse].T)
        compact = mixtures[np.count_nonzero(sizes > 1e-10) :]
        # What is mostly made of occupied orbitals hardly changes their determinant.
        new_parts, directions = np.linalg.eigh(compact[:, n_occupied:] @ compact[:, n_occupied:].T)
        new = directions[:, new_parts > _LEAST_NEW].T @ compact
        _, by_energy = np.linalg.eigh((new * levels) @ new.T)
        functions = with_fixed_signs(by_energy.T @ new @ orbitals)
        changes.append(functions[:, None] * np.eye(n_occupied)[place, :, None])
    return np.concatenate(changes)
