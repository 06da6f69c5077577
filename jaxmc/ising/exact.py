"""Exact solutions, in the conventions of `simulate`. They use NumPy's float64 on the host, and are not for `jit`.

Each returns a dict of arrays, named like `Run.estimates`, in the shape to which its parameters broadcast.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxmc._core import checks
from jaxmc.graphs.colouring import two_colour
from jaxmc.graphs.lattices import Graph, Lattice, System, has_second_neighbours, read_system, shell_bonds
from jaxmc.ising.moments import thermodynamics

__all__ = ["CRITICAL_TEMPERATURE", "enumeration", "kaufman", "onsager", "ring", "solve"]

Values = dict[str, np.ndarray]

CRITICAL_TEMPERATURE = float(2 / np.log(1 + np.sqrt(2)))
_MOST_ENUMERATED = 24
_QUICKLY_ENUMERATED = 20
_COLDEST = 100.0


def solve(shape: Any, temperature: Any, coupling: Any = 1.0, field: Any = 0.0) -> Values:
    """All that is quickly known about a finite system, from whichever method applies. It may be nothing.

    >>> sorted(mc.ising.exact.solve((32, 32), 2.0)), mc.ising.exact.solve((8, 8, 8), 4.0)
    (['energy', 'specific_heat'], {})
    """
    system = read_system(shape)
    if system.n_sites <= _QUICKLY_ENUMERATED:
        return enumeration(system, temperature, coupling, field)
    if not _is_simple(system):
        return {}
    assert isinstance(system, Lattice)
    if len(system.shape) == 1:
        return ring(system.n_sites, temperature, coupling, field)
    if len(system.shape) == 2 and not np.any(field) and not _is_frustrated(system, coupling):
        return kaufman(system, temperature, coupling + np.zeros(np.shape(field)))
    return {}


def enumeration(shape: Any, temperature: Any, coupling: Any = 1.0, field: Any = 0.0) -> Values:
    """Every observable of a shape, `Lattice` or `Graph` of up to 24 spins, by summing over all its states.

    >>> round(float(mc.ising.exact.enumeration((4, 4), 2.5)["energy"]), 6)
    -1.379116
    """
    system = read_system(shape)
    if (n := system.n_sites) > _MOST_ENUMERATED:
        raise ValueError(f"shape has {n:,} spins; enumerate at most {_MOST_ENUMERATED}")
    (scaled, fixed, total, *staggered), counts = _count_states(system)

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        energy = -(j * scaled + fixed + b * total)
        weights = counts * np.exp(-(energy - energy.min()) / t)
        weights /= weights.sum()
        values = thermodynamics(lambda x: weights @ x, energy / n, total / n, t, n)
        return values | ({"staggered_magnetization": weights @ abs(staggered[0]) / n} if staggered else {})

    return _at_each_point(at_point, temperature, coupling, field)


def ring(n_sites: int, temperature: Any, coupling: Any = 1.0, field: Any = 0.0) -> Values:
    """Energy, specific heat, magnetization and susceptibility of a ring of any length, from its transfer matrix.

    >>> round(float(mc.ising.exact.ring(20, 1.0)["susceptibility"]), 6)
    7.325637
    """
    n = checks.count("n_sites", n_sites, minimum=2)
    products, means = np.array([[1, -1], [-1, 1]]), np.array([[1, 0], [0, -1]])

    def mean_and_variance(transfer: np.ndarray, term: np.ndarray) -> tuple[float, float]:
        """Of the sum of `term` over the bonds: a power of this block matrix holds its first two moments."""

        def moments(term: np.ndarray) -> tuple[float, float]:
            blocks = sum(np.kron(np.eye(3, k=k), transfer * term**k) / max(k, 1) for k in range(3))
            zeroth, first, second = map(np.trace, np.hsplit(_scaled_power(np.asarray(blocks), n)[:2], 3))
            return first / zeroth, 2 * second / zeroth

        mean = moments(term)[0] / n
        return mean, moments(term - mean)[1] / n

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        energies = -(j * products + b * means)
        transfer = np.exp(np.maximum(-(energies - energies.min()) / t, -_COLDEST))
        (energy, of_energy), (mean, of_mean) = mean_and_variance(transfer, energies), mean_and_variance(transfer, means)
        return {
            "energy": energy,
            "magnetization": mean,
            "specific_heat": of_energy / t**2,
            "susceptibility": of_mean / t,
        }

    return _at_each_point(at_point, temperature, coupling, field)


def kaufman(shape: Any, temperature: Any, coupling: Any = 1.0) -> Values:
    """Energy and specific heat of a finite periodic square lattice in zero field (Kaufman, 1949).

    >>> round(float(mc.ising.exact.kaufman((32, 32), 2.0)["specific_heat"]), 6)
    0.724874
    """
    lattice = read_system(shape)
    if not isinstance(lattice, Lattice) or not _is_simple(lattice) or len(lattice.shape) != 2:
        raise ValueError(f"shape is {shape!r}; give the two sides of a periodic square lattice")
    if _is_frustrated(lattice, coupling):
        raise ValueError(f"coupling is {coupling}, which an odd side frustrates; use even sides or a positive coupling")

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        k = min(abs(j) / t, _COLDEST)
        slope, curvature = _kaufman_derivatives(lattice.shape, k) if k > 1e-6 else (2 * k, 2.0)
        return {"energy": -abs(j) * slope, "specific_heat": k * k * max(curvature, 0)}

    return _at_each_point(at_point, temperature, coupling, 0.0)


def onsager(temperature: Any, coupling: Any = 1.0) -> Values:
    """Energy, specific heat and spontaneous magnetization of the infinite square lattice in zero field.

    >>> values = mc.ising.exact.onsager(2.0)
    >>> round(float(values["energy"]), 5), round(float(values["abs_magnetization"]), 5)
    (-1.74556, 0.91132)
    """

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        k = float(np.clip(abs(j) / t, 1e-4, _COLDEST))
        tanh = np.tanh(2 * k)
        signed = 2 * tanh**2 - 1
        first, second = special.ellipkm1(max(signed**2, 1e-300)), special.ellipe(1 - signed**2)
        heat = 2 / np.pi * (k / tanh) ** 2 * (2 * (first - second) - (1 - signed) * (np.pi / 2 + signed * first))
        return {
            "energy": -abs(j) / tanh * (1 + 2 / np.pi * signed * first),
            "abs_magnetization": max(1 - np.sinh(2 * k) ** -4, 0) ** 0.125 * (j > 0),
            "specific_heat": max(heat, 0),
        }

    return _at_each_point(at_point, temperature, coupling, 0.0)


def _at_each_point(function: Callable[..., dict[str, Any]], temperature: Any, coupling: Any, field: Any) -> Values:
    checks.positive("temperature", temperature)
    checks.finite("coupling", coupling)
    checks.finite("field", field)
    points = np.broadcast(*(np.asarray(value, float) for value in (temperature, coupling, field)))
    rows = [function(*point) for point in points]
    for row in (row for row in rows if "magnetization" in row):
        row["magnetization"] = round(row["magnetization"], 14) + 0.0  # What cancels by symmetry is 0, not 1e-17.
    return {name: np.reshape([row[name] for row in rows], points.shape) for name in (rows[0] if rows else ())}


def _is_simple(system: System) -> bool:
    return isinstance(system, Lattice) and not has_second_neighbours(system) and system == Lattice(system.shape)


def _is_frustrated(lattice: Lattice, coupling: Any) -> bool:
    return bool(np.any(np.less(coupling, 0))) and any(side % 2 for side in lattice.shape)


def _count_states(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of the energy that J multiplies, the rest, M and the staggered M, and their counts."""
    n = system.n_sites
    states = np.arange(2**n, dtype=np.uint32)
    spins = np.stack([1 - 2 * (states >> site & 1).astype(np.int8) for site in range(n)])

    def weigh(weights: Any, sites: np.ndarray) -> np.ndarray:
        terms = zip(np.broadcast_to(np.asarray(weights, float), len(sites)), sites, strict=True)
        return sum((weight * spins[each].prod(0, np.int8) for weight, each in terms), np.zeros(2**n))

    each_site = np.arange(n)[:, None]
    if isinstance(system, Graph):
        nearest, scaled, fixed = system.bonds, system.couplings, weigh(system.fields, each_site)
    else:
        nearest, scaled = shell_bonds(system, 0), 1
        fixed = weigh(system.second_coupling, system.bonds[len(nearest) :])
    halves = two_colour(nearest, n)
    staggered = [] if halves is None else [weigh(1 - 2 * halves, each_site)]
    sums = np.stack([weigh(scaled, nearest), fixed, weigh(1, each_site), *staggered])
    sums = sums[:, np.lexsort(sums)]
    firsts = np.flatnonzero(np.r_[True, (sums[:, 1:] != sums[:, :-1]).any(0)])
    return sums[:, firsts], np.diff(firsts, append=2**n)


def _scaled_power(matrix: np.ndarray, exponent: int) -> np.ndarray:
    """A multiple of the power, which cannot overflow."""
    power = matrix
    for digit in f"{exponent:b}"[1:]:
        power = power @ power @ matrix if digit == "1" else power @ power
        power /= power[:2, :2].max()
    return power


def _kaufman_derivatives(shape: tuple[int, ...], k: float) -> tuple[float, float]:
    """The first two derivatives of ln Z / N by K = J / T."""
    m, n = shape
    # ln Z is analytic, and its zeros come within about 1 / L of the critical point alone, so a circle in the
    # complex plane gives its derivatives with none of the cancellation of a finite difference.
    turns = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
    radius = min(k / 8, 0.05, max(abs(k - 1 / CRITICAL_TEMPERATURE) / 8, 0.02 / max(shape)))
    ks = (k + radius * turns)[:, None]
    cosh = np.cosh(2 * ks) / np.tanh(2 * ks) - np.cos(np.pi * np.arange(2 * n) / n)
    gammas = np.arccosh(cosh)
    gammas[:, :1] = 2 * ks + np.log(np.tanh(ks))
    signs = np.where(gammas.real < 0, -1, 1)
    half = m * signs * gammas / 2
    with np.errstate(divide="ignore"):
        terms = [half + np.log(1 + np.exp(-2 * half)), half + np.log(signs * (1 - np.exp(-2 * half)))]
    logs = np.stack([term[:, parity::2].sum(1) for term in terms for parity in (0, 1)])
    logs += m * n / 2 * np.log(2 * np.sinh(2 * ks[:, 0]))
    log_z = logs[1] + np.log(np.exp(logs - logs[1]).sum(0))
    first, second = ((log_z - log_z.mean()) @ turns**-order / len(turns) / radius**order for order in (1, 2))
    return first.real / (m * n), 2 * second.real / (m * n)
