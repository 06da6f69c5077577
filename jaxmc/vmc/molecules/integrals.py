"""The integrals of Hartree-Fock theory, by quadrature on spheres about the nuclei."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmc.vmc.molecules.basis import Basis
from jaxmc.vmc.molecules.nuclei import Nuclei

_RADIAL_STEP = 0.25  # In the log of the radius.
_FITTING_RATIO = 2.8
# Combinations whose norm is a smaller part of their terms' would magnify rounding and the errors of the grid.
_LEAST_NORM = 1e-4


class Grid(NamedTuple):
    points: np.ndarray
    weights: np.ndarray


class Integrals(NamedTuple):
    """In orthonormal combinations of a basis, each of which has the right cusp at every nucleus.

    Attributes:
        combinations: Their coefficients, of shape (functions, combinations).
        values: Their values on the grid.
        core: The kinetic energy and the attraction of the nuclei.
        repulsion: Matrices B such that the Coulomb integral (ab|cd) is the sum over them of B[a, b] B[c, d].
    """

    grid: Grid
    combinations: np.ndarray
    values: np.ndarray
    core: np.ndarray
    repulsion: np.ndarray


def integrate(basis: Basis) -> Integrals:
    nuclei = basis.nuclei
    grid = _make_grid(nuclei, basis.exponents.min())
    values, laplacians = basis.on_grid(grid.points)
    combinations = _with_cusps(basis, (values.T * grid.weights) @ values)
    values = values @ combinations
    weighted = values.T * grid.weights

    distances = np.linalg.norm(grid.points[:, None] - np.array(nuclei.places), axis=-1)
    attraction = np.sum(np.array(nuclei.charges) / distances, axis=1, keepdims=True)
    core = weighted @ (-laplacians @ combinations / 2 - attraction * values)
    potentials = _fitting_potentials(basis, grid)
    repulsion = np.zeros((potentials.shape[1], *core.shape))
    for row, function in enumerate(weighted):
        repulsion[:, row, row:] = repulsion[:, row:, row] = potentials.T @ (function[:, None] * values[:, row:])
    return Integrals(grid, combinations, values, (core + core.T) / 2, repulsion)


def _with_cusps(basis: Basis, overlap: np.ndarray) -> np.ndarray:
    scales = np.diag(overlap) ** -0.5
    *_, directions = np.linalg.svd(basis.cusp_errors() * scales)
    allowed = scales[:, None] * directions[len(basis.nuclei.charges) :].T
    return allowed @ _orthonormal(allowed.T @ overlap @ allowed)


def _orthonormal(products: np.ndarray) -> np.ndarray:
    """Combinations of functions of about unit norm, without those that are nearly zero."""
    norms, vectors = np.linalg.eigh((products + products.T) / 2)
    kept = norms > _LEAST_NORM
    return vectors[:, kept] / np.sqrt(norms[kept])


def _make_grid(nuclei: Nuclei, decay: float) -> Grid:
    """Becke's: each nucleus integrates over its own smooth share of space."""
    directions, solid_angles = _sphere(3 if len(nuclei.charges) == 1 else 8)
    points = []
    weights = []
    for centre, (charge, place) in enumerate(zip(nuclei.charges, nuclei.places, strict=True)):
        radii = np.exp(np.arange(np.log(2e-3 / charge), np.log(16 / decay), _RADIAL_STEP))
        own = (radii[:, None, None] * directions).reshape(-1, 3) + place
        points.append(own)
        weights.append(np.outer(_RADIAL_STEP * radii**3, solid_angles).ravel() * _shares(nuclei, own)[centre])
    return Grid(np.concatenate(points), np.concatenate(weights))


def _sphere(n_rings: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions and weights that are exact for polynomials of a degree below twice the rings."""
    heights, weights = np.polynomial.legendre.leggauss(n_rings)
    angles = np.pi * (np.arange(2 * n_rings) + 0.5) / n_rings
    widths = np.sqrt(1 - heights**2)
    parts = np.outer(widths, np.cos(angles)), np.outer(widths, np.sin(angles)), np.outer(heights, np.ones_like(angles))
    return np.stack(parts, -1).reshape(-1, 3), np.repeat(weights * np.pi / n_rings, len(angles))


def _shares(nuclei: Nuclei, points: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(np.array(nuclei.places)[:, None] - points, axis=-1)
    separations = nuclei.separations
    cells = np.ones_like(distances)
    for own, other in itertools.permutations(range(len(cells)), 2):
        side = (distances[own] - distances[other]) / separations[own, other]
        for _ in range(3):
            side = side * (3 - side * side) / 2
        cells[own] *= (1 - side) / 2
    return cells / cells.sum(0)


def _fitting_potentials(basis: Basis, grid: Grid) -> np.ndarray:
    """Those of Gaussian charges that can mimic any product of orbitals, made orthonormal in their Coulomb energy."""
    from scipy import special

    charges = []
    potentials = []
    widest = basis.exponents.min() ** 2 / 6
    for charge, place in zip(basis.nuclei.charges, basis.nuclei.places, strict=True):
        x, y, z = (grid.points - place).T
        square = x * x + y * y + z * z
        harmonics = [[np.ones_like(x)], [x, y, z], [x * y, y * z, z * x, x * x - y * y, 3 * z * z - square]]
        for degree, polynomials in enumerate(harmonics):
            tightest = max(charge, 1) ** 2 * (30 if degree == 0 else 3)
            for exponent in np.exp(np.arange(np.log(widest), np.log(tightest), np.log(_FITTING_RATIO))):
                order = degree + 0.5
                scaled = exponent * square
                potential = np.pi / exponent * special.gamma(order) * special.gammainc(order, scaled) / scaled**order
                charges.append(np.array(polynomials) * np.exp(-np.minimum(scaled, 200)))
                potentials.append(np.array(polynomials) * potential)
    each_potential = np.concatenate(potentials).T
    energies = (np.concatenate(charges) * grid.weights) @ each_potential
    scales = np.diag(energies) ** -0.5
    return each_potential @ (scales[:, None] * _orthonormal(energies * np.outer(scales, scales)))
