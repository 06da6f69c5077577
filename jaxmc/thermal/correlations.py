"""The correlation function and the second-moment correlation length, both along a lattice's first axis."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.graphs.lattices import Lattice

# The distance between lines of cells, in bond lengths.
_LINE_SPACING = {"hypercubic": 1.0, "triangular": math.sqrt(3) / 2, "honeycomb": 1.5}


def correlation_function(lattice: Lattice, spins: jax.Array) -> jax.Array:
    """The mean of s(x) s(x + r) for r from 0 to half the side. `spins` has shape (chains, sites); r comes first."""
    side = lattice.shape[0]
    distances = np.arange(side // 2 + 1)
    if lattice.boundary == "periodic":
        length = side
        n_pairs = np.full_like(distances, side)
    else:
        length = 2 * side  # Zeros beyond the edge stop pairs from wrapping round.
        n_pairs = side - distances
    lines = spins.reshape(len(spins), side, -1).swapaxes(1, 2)
    waves = jnp.fft.rfft(lines, length)
    power = (waves * waves.conj()).mean(1)
    sums = jnp.fft.irfft(power, length)[:, : len(distances)]
    return sums.T / n_pairs[:, None].astype(spins.dtype)


def longest_waves(lattice: Lattice, spins: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean spin, and the squared amplitude of the longest wave that fits."""
    side = lattice.shape[0]
    per_cell = 2 if lattice.kind == "honeycomb" else 1
    lines = spins.reshape(len(spins), side, -1, per_cell).mean(2)
    positions = np.arange(side)[:, None] + np.arange(per_cell) / 3
    phases = 2 * np.pi / side * positions[None]
    real = (lines * np.cos(phases).astype(spins.dtype)).mean((1, 2))
    imaginary = (lines * np.sin(phases).astype(spins.dtype)).mean((1, 2))
    return lines.mean((1, 2)), real**2 + imaginary**2


def correlation_length(lattice: Lattice, uniform_power: jax.Array, wave_power: jax.Array) -> jax.Array:
    """sqrt(S(0) / S(k) - 1) / (2 sin(k / 2)), which is negative where noise makes the radicand so."""
    excess = uniform_power / wave_power - 1
    scale = _LINE_SPACING[lattice.kind] / (2 * math.sin(math.pi / lattice.shape[0]))
    return scale * jnp.sign(excess) * jnp.sqrt(abs(excess))
