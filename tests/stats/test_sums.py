import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.stats.centring import Centred
from jaxmc.stats.compensated import Sum
from jaxmc.stats.pooling import pool
from jaxmc.stats.sums import PowerSums


@jax.jit
def in_two_shares(values, sizes):
    """The first share merges two batches."""
    batches = jax.vmap(lambda row, size: PowerSums.of(Centred.of(Sum.of(row), size), fourth=True))(values, sizes)
    first, second, third = (jax.tree.map(lambda leaf, i=i: leaf[i], batches) for i in range(3))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), first.merge(second), third)


@given(st.integers(0, 99), st.tuples(st.integers(2, 16), *[st.integers(0, 16)] * 2), st.sampled_from([1e-25, 1, 1e25]))
def test_merged_and_pooled_moments_are_those_of_the_whole(seed, sizes, scale):
    values = np.float32(scale * (np.random.default_rng(seed).exponential(size=(3, 16)) + np.arange(3)[:, None]))
    counted = np.arange(16) < np.array(sizes)[:, None]
    with np.errstate(over="ignore"):
        found = pool(jax.device_get(in_two_shares(values, np.uint32(sizes))))
    whole = values[counted].astype(float)
    z = (whole - whole.mean()) / np.sqrt(((whole - whole.mean()) ** 2).sum())
    np.testing.assert_allclose([found.mean, found.deviation], [whole.mean(), whole.std(ddof=1)], rtol=1e-5)
    np.testing.assert_allclose([found.third, found.fourth], [(z**3).sum(), (z**4).sum()], atol=1e-5)
