"""A jump that quasi-random points in one dimension can all straddle alike.

One point of each scrambling decides on which side of a jump its interval counts. If all of them fall on one side,
the scramblings agree, and their scatter misses the error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.integration.designs import N_ROWS, Scrambled
from jaxmc.integration.integrand import Integrand, uniforms
from jaxmc.rng.halton import Halton

_N_PROBES = 1024


@jax.jit
def find_jumps(design: Scrambled, integrand: Integrand) -> PyTree:
    """For each value, the most by which a step between neighbouring points exceeds the two steps on either side."""
    sequence = dataclasses.replace(design.sequence, seeds=design.sequence.seeds[..., 0])
    if isinstance(sequence, Halton):
        sequence = dataclasses.replace(sequence, n_digits=np.int32(_N_PROBES.bit_length()))
    rows = jnp.arange(_N_PROBES, dtype=np.uint32).reshape(N_ROWS, -1)
    places = uniforms(sequence, rows, 0, 1).ravel()
    order = jnp.argsort(places)
    gaps = jnp.diff(places[order])

    def highest(values: jax.Array) -> jax.Array:
        steps = abs(jnp.diff(values.reshape(*values.shape[:-2], -1)[..., order]))
        slopes = steps / gaps
        expected = jnp.maximum(slopes[..., :-2], slopes[..., 2:]) * gaps[1:-1]
        return jnp.nan_to_num(steps[..., 1:-1] - expected, nan=0, posinf=0).max(-1).astype(values.dtype)

    return jax.tree.map(highest, integrand.for_pilot().at_rows(sequence, rows))
