"""Exact solutions, in the conventions of `simulate`. They use NumPy's float64 on the host, and are not for `jit`.

Each returns a dict of arrays, named like `Run.estimates`, in the shape to which its parameters broadcast.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load on first use, which most runs never make.

from jaxmc._core import checks
from jaxmc.graphs.colouring import two_colour
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.systems import System, is_torus, nearest_bonds, read_system
from jaxmc.ising.transfer import kaufman_derivatives, kaufman_log_z, ring_mean_and_variance
from jaxmc.thermal.moments import thermodynamics

__all__ = ["CRITICAL_TEMPERATURE", "enumeration", "kaufman", "onsager", "partition", "ring", "solve"]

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
    if not is_torus(system):
        return {}
    if len(system.shape) == 1:
        return ring(system.n_sites, temperature, coupling, field)
    if _is_square_without_field(system, coupling, field):
        return kaufman(system, temperature, coupling + np.zeros(np.shape(field)))
    return {}


def enumeration(shape: Any, temperature: Any, coupling: Any = 1.0, field: Any = 0.0) -> Values:
    """Every observable of a shape, `Lattice` or `Graph` of up to 24 spins, by summing over all its states.

    >>> round(float(mc.ising.exact.enumeration((4, 4), 2.5)["energy"]), 6)
    -1.379116
    """
    system = read_system(shape)
    n_sites = system.n_sites
    levels = _count_states(system)

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        energy = levels.energy(j, b)
        weights = levels.counts * np.exp(-(energy - energy.min()) / t)
        weights /= weights.sum()
        values = thermodynamics(lambda x: weights @ x, energy / n_sites, levels.magnetization / n_sites, t, n_sites)
        if levels.staggered is not None:
            values["staggered_magnetization"] = weights @ abs(levels.staggered) / n_sites
        return values

    return _at_each_point(at_point, temperature, coupling, field)


def ring(n_sites: int, temperature: Any, coupling: Any = 1.0, field: Any = 0.0) -> Values:
    """Energy, specific heat, magnetization and susceptibility of a ring of any length, from its transfer matrix.

    >>> round(float(mc.ising.exact.ring(20, 1.0)["susceptibility"]), 6)
    7.325637
    """
    n_sites = checks.count("n_sites", n_sites, minimum=2)
    # For each state of a bond's two spins, their product and their mean.
    products = np.array([[1, -1], [-1, 1]])
    means = np.array([[1, 0], [0, -1]])

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        energies = -(j * products + b * means)
        transfer = np.exp(np.maximum(-(energies - energies.min()) / t, -_COLDEST))
        energy, energy_variance = ring_mean_and_variance(transfer, energies, n_sites)
        magnetization, magnetization_variance = ring_mean_and_variance(transfer, means, n_sites)
        return {
            "energy": energy,
            "magnetization": magnetization,
            "specific_heat": energy_variance / t**2,
            "susceptibility": magnetization_variance / t,
        }

    return _at_each_point(at_point, temperature, coupling, field)


def kaufman(shape: Any, temperature: Any, coupling: Any = 1.0) -> Values:
    """Energy and specific heat of a finite periodic square lattice in zero field (Kaufman, 1949).

    >>> round(float(mc.ising.exact.kaufman((32, 32), 2.0)["specific_heat"]), 6)
    0.724874
    """
    lattice = read_system(shape)
    if not is_torus(lattice) or len(lattice.shape) != 2:
        raise ValueError(f"shape is {shape!r}; give the two sides of a periodic square lattice")
    if _is_frustrated(lattice, coupling):
        raise ValueError(f"coupling is {coupling}, which an odd side frustrates; use even sides or a positive coupling")

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        k = min(abs(j) / t, _COLDEST)
        slope, curvature = kaufman_derivatives(lattice.shape, k) if k > 1e-6 else (2 * k, 2.0)
        return {"energy": -abs(j) * slope, "specific_heat": k * k * max(curvature, 0)}

    return _at_each_point(at_point, temperature, coupling, 0.0)


def onsager(temperature: Any, coupling: Any = 1.0) -> Values:
    """Energy, specific heat and spontaneous magnetization of the infinite square lattice in zero field.

    >>> values = mc.ising.exact.onsager(2.0)
    >>> round(float(values["energy"]), 5), round(float(values["abs_magnetization"]), 5)
    (-1.74556, 0.91132)
    """

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        k = min(abs(j) / t, _COLDEST)
        if k < 1e-4:  # The closed form cancels, and the first term of the series is exact to 1e-8.
            return {"energy": -2 * abs(j) * k, "abs_magnetization": 0.0, "specific_heat": 2 * k * k}
        tanh = np.tanh(2 * k)
        signed = 2 * tanh**2 - 1
        # The complete elliptic integrals of the first and second kind.
        first = scipy.special.ellipkm1(max(signed**2, 1e-300))
        second = scipy.special.ellipe(1 - signed**2)
        bracket = 2 * (first - second) - (1 - signed) * (np.pi / 2 + signed * first)
        heat = 2 / np.pi * (k / tanh) ** 2 * bracket
        order = max(1 - np.sinh(2 * k) ** -4, 0) ** 0.125
        return {
            "energy": -abs(j) / tanh * (1 + 2 / np.pi * signed * first),
            "abs_magnetization": order if j > 0 else 0.0,
            "specific_heat": max(heat, 0),
        }

    return _at_each_point(at_point, temperature, coupling, 0.0)


def partition(shape: Any, temperature: Any, coupling: Any = 1.0, field: Any = 0.0) -> Values:
    """`log_z` and the `entropy` per spin, as `anneal` gives them, wherever `enumeration` or `kaufman` applies.

    >>> round(float(mc.ising.exact.partition((32, 32), 2.0)["log_z"]), 3)
    1051.105
    """
    system = read_system(shape)
    n_sites = system.n_sites
    if n_sites > _QUICKLY_ENUMERATED and _is_square_without_field(system, coupling, field):
        energy = kaufman(system, temperature, coupling + np.zeros(np.shape(field)))["energy"]
        log_z = _at_each_point(functools.partial(_square_log_z, system), temperature, coupling, field)["log_z"]
        return {"log_z": log_z, "entropy": log_z / n_sites + energy / np.asarray(temperature, float)}
    levels = _count_states(system)
    offset = getattr(system, "offset", None) or 0.0

    def at_point(t: float, j: float, b: float) -> dict[str, Any]:
        energy = levels.energy(j, b)
        excess = (energy - energy.min()) / t
        weights = levels.counts * np.exp(-excess)
        log_sum = np.log(weights.sum())
        entropy = log_sum + weights @ excess / weights.sum()
        return {"log_z": log_sum - (energy.min() + offset) / t, "entropy": entropy / n_sites}

    return _at_each_point(at_point, temperature, coupling, field)


def _square_log_z(lattice: Any, t: float, j: float, b: float) -> dict[str, Any]:
    k = abs(j) / t
    if k < 1e-6:
        return {"log_z": lattice.n_sites * (np.log(2) + k * k)}
    frozen = 2 * lattice.n_sites * max(k - _COLDEST, 0)
    return {"log_z": kaufman_log_z(lattice.shape, min(k, _COLDEST)) + frozen}


def _is_square_without_field(system: System, coupling: Any, field: Any) -> bool:
    return is_torus(system) and len(system.shape) == 2 and not np.any(field) and not _is_frustrated(system, coupling)


def _at_each_point(function: Callable[..., dict[str, Any]], temperature: Any, coupling: Any, field: Any) -> Values:
    checks.positive("temperature", temperature)
    checks.finite("coupling", coupling)
    checks.finite("field", field)
    points = np.broadcast(*(np.asarray(value, float) for value in (temperature, coupling, field)))
    rows = [function(*point) for point in points]
    for row in rows:
        if "magnetization" in row:
            row["magnetization"] = round(row["magnetization"], 14) + 0.0  # What cancels by symmetry is 0, not 1e-17.
    names = rows[0] if rows else ()
    return {name: np.reshape([row[name] for row in rows], points.shape) for name in names}


def _is_frustrated(lattice: Lattice, coupling: Any) -> bool:
    return bool(np.any(np.less(coupling, 0))) and any(side % 2 for side in lattice.shape)


class _Levels(NamedTuple):
    """The distinct sums over a system's spins, and how many states have each. -H = J scaled + fixed + B M."""

    counts: np.ndarray
    scaled: np.ndarray
    fixed: np.ndarray
    magnetization: np.ndarray
    staggered: np.ndarray | None = None

    def energy(self, j: float, b: float) -> np.ndarray:
        return -(j * self.scaled + self.fixed + b * self.magnetization)


def _count_states(system: System) -> _Levels:
    if system.n_sites > _MOST_ENUMERATED:
        raise ValueError(f"shape has {system.n_sites:,} spins; enumerate at most {_MOST_ENUMERATED}")
    n_states = 2**system.n_sites
    states = np.arange(n_states, dtype=np.uint32)
    spins = np.stack([1 - 2 * (states >> site & 1).astype(np.int8) for site in range(system.n_sites)])

    def weigh(weights: Any, groups: np.ndarray) -> np.ndarray:
        """For each state, the weighted sum of the products of each group of spins."""
        total = np.zeros(n_states)
        for weight, sites in zip(np.broadcast_to(np.asarray(weights, float), len(groups)), groups, strict=True):
            total += weight * spins[sites].prod(0, np.int8)
        return total

    each_site = np.arange(system.n_sites)[:, None]
    nearest = nearest_bonds(system)
    if isinstance(system, Graph):
        scaled = weigh(system.couplings, nearest)
        fixed = weigh(system.fields, each_site)
    else:
        scaled = weigh(1, nearest)
        fixed = weigh(system.second_coupling, system.bonds[len(nearest) :])
    halves = two_colour(nearest, system.n_sites)
    staggered = [] if halves is None else [weigh(1 - 2 * halves, each_site)]

    sums = np.stack([scaled, fixed, weigh(1, each_site), *staggered])
    sums = sums[:, np.lexsort(sums)]
    differs_from_last = (sums[:, 1:] != sums[:, :-1]).any(0)
    firsts = np.flatnonzero(np.r_[True, differs_from_last])
    return _Levels(np.diff(firsts, append=n_states), *sums[:, firsts])
