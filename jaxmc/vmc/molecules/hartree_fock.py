"""The orbitals that a molecule starts from: unrestricted Hartree-Fock, with the right cusps."""

from typing import NamedTuple

import numpy as np

from jaxmc.vmc.molecules.basis import SPHERICAL, Basis, even_tempered
from jaxmc.vmc.molecules.changes import find_changes, with_fixed_signs
from jaxmc.vmc.molecules.integrals import Integrals, integrate
from jaxmc.vmc.molecules.nuclei import Nuclei

_ITERATIONS = 200
_SCREENED_ITERATIONS = 12
_MIXING = 0.4
_SETTLED = 1e-7
_SLOWEST_DECAY = 0.2
# A faint field lines degenerate orbitals up with the axes, so that they do not depend on rounding.
_TIE_BREAKER = 1e-3 * np.array([3, 2, 1])
_UNUSED = 1e-4


class MeanField(NamedTuple):
    """A solution.

    Attributes:
        orbitals: For each spin, the coefficients of every orbital, lowest first, of shape (orbitals, functions).
        changes: For each spin, what each parameter adds to the occupied ones; see `find_changes`.
        energy: That of their determinant, as far as the integrals tell.
        highest_level: The energy of the least bound electron.
        centres: Where each electron is, if the orbitals are mixed so as to keep the electrons apart.
        widths: Its standard deviation along each axis.
    """

    basis: Basis
    orbitals: np.ndarray
    changes: tuple[np.ndarray, ...]
    energy: float
    highest_level: float
    centres: np.ndarray
    widths: np.ndarray


def hartree_fock(nuclei: Nuclei, spins: tuple[int, int]) -> MeanField:
    """A first solution tells how far the orbitals reach, and which p functions their symmetry leaves out."""
    rough = _solve(even_tempered(nuclei, min(*nuclei.charges, 1) / 2 / max(spins[0] / 4, 1)), spins)
    decay = max(np.sqrt(max(-2 * rough.highest_level, 0)), _SLOWEST_DECAY * min(*nuclei.charges, 1))
    basis = even_tempered(nuclei, float(f"{decay:.2g}"))

    occupied = np.concatenate([orbitals[:count] for orbitals, count in zip(rough.orbitals, spins, strict=True)])
    is_used = np.abs(occupied).max(0) > _UNUSED * rough.basis.exponents**2.5
    used = set(zip(rough.basis.centres[is_used], rough.basis.axes[is_used], strict=True))
    kept = [axis == SPHERICAL or (centre, axis) in used for centre, axis in zip(basis.centres, basis.axes, strict=True)]
    return _solve(basis.only(np.array(kept)), spins)


def _solve(basis: Basis, spins: tuple[int, int]) -> MeanField:
    integrals = integrate(basis)
    energy, levels, vectors = _iterate(integrals, _tie_breaker(integrals, basis.nuclei), spins)
    orbitals = with_fixed_signs((integrals.combinations @ vectors).mT)
    changes = tuple(find_changes(basis, *of_spin) for of_spin in zip(orbitals, levels, spins, strict=True))
    clouds = [_localise(integrals, each[:, :count]) for each, count in zip(vectors, spins, strict=True) if count]
    centres, widths = np.concatenate(clouds, axis=1)
    highest = max(each[count - 1] for each, count in zip(levels, spins, strict=True) if count)
    return MeanField(basis, orbitals, changes, energy + basis.nuclei.repulsion, highest, centres, widths)


def _tie_breaker(integrals: Integrals, nuclei: Nuclei) -> np.ndarray:
    squares = (integrals.grid.points - np.mean(nuclei.places, axis=0)) ** 2
    field = squares @ _TIE_BREAKER / (squares.sum(1) + 1e-12)
    return (integrals.values.T * integrals.grid.weights * field) @ integrals.values


def _iterate(integrals: Integrals, field: np.ndarray, spins: tuple[int, int]) -> tuple[float, np.ndarray, np.ndarray]:
    """The lowest energy on the way to self-consistency, with the levels and the orbitals of each spin."""
    core = integrals.core
    repulsion = integrals.repulsion
    fock = np.stack([core, core])
    best = np.inf, fock, fock
    for iteration in range(_ITERATIONS):
        levels, vectors = np.linalg.eigh(fock + field)
        occupied = [each[:, :count] for each, count in zip(vectors, spins, strict=True)]
        densities = np.stack([each @ each.T for each in occupied])
        coulomb = np.tensordot(np.tensordot(repulsion, densities.sum(0)), repulsion, 1)
        halves = [repulsion @ each for each in occupied]
        exchange = np.stack([np.tensordot(half, half, ((0, 2), (0, 2))) for half in halves])
        target = core + coulomb - exchange
        energy = float(np.sum(densities * (core + target)) / 2)
        if iteration < _SCREENED_ITERATIONS:
            # Exchange favours whatever is occupied. This potential is the same for all, and so puts 2s below 2p.
            target = np.broadcast_to(core + coulomb * (1 - 1 / sum(spins)), fock.shape)
        elif np.abs(target - fock).max() < _SETTLED * np.abs(core).max():
            return energy, levels, vectors
        elif energy < best[0]:
            best = energy, levels, vectors
        fock = fock + _MIXING * (target - fock)
    return best


def _localise(integrals: Integrals, occupied: np.ndarray) -> np.ndarray:
    """The centres and widths of mixtures that each peak at one of the points which a pivoted QR picks."""
    from scipy import linalg

    points, weights = integrals.grid
    values = integrals.values @ occupied
    # A ripple decides between points that symmetry makes equal.
    preference = 1 + 1e-3 * np.cos(np.arange(len(points)))
    mixtures, *_ = linalg.qr(values.T * preference, mode="economic", pivoting=True)
    probabilities = (values @ mixtures).T ** 2 * weights
    centres = probabilities @ points
    variances = np.einsum("ep,epa->ea", probabilities, (points - centres[:, None]) ** 2)
    return np.stack([centres, np.sqrt(variances)])
