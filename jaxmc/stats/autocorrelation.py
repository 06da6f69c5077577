"""Diagnostics for kept samples, of shape (chains, draws, ...) or, for one chain, (draws,)."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc.stats.samples import Samples, as_numbers


def autocorrelation_time(samples: ArrayLike) -> jax.Array:
    """The steps between independent samples, ``1 + 2 * sum(rho)``, by Geyer's initial monotone sequence.

    Correlations are taken about the mean of all chains, so chains that disagree lengthen it.

    >>> noise = jax.random.normal(jax.random.key(0), (8, 2000))
    >>> round(float(mc.stats.autocorrelation_time(jnp.repeat(noise, 4, axis=1))))
    4
    """
    return _autocorrelation_time(_as_chains(samples, 4))


def ess(samples: ArrayLike) -> jax.Array:
    """The number of independent samples that would give the mean as precisely. It holds for short chains too.

    >>> noise = jax.random.normal(jax.random.key(0), (8, 2000))
    >>> 15_000 < float(mc.stats.ess(jnp.repeat(noise, 4, axis=1))) < 17_000
    True
    """
    chains = _as_chains(samples, 4)
    return float(chains.shape[0] * chains.shape[1]) / _autocorrelation_time(chains)


def rhat(samples: ArrayLike, *, n_superchains: int | None = None) -> jax.Array:
    """Near 1 when the chains have forgotten their starts; above about 1.01 they have not.

    By default it is split R-hat, which needs long chains. With `n_superchains` it is the nested R-hat of Margossian
    and others, which holds for many short chains, even of one draw. Each superchain is then a run of consecutive
    chains that all began at one position, as ``jnp.repeat(starts, n, axis=0)`` gives.

    >>> draws = jax.random.normal(jax.random.key(0), (2048, 2))
    >>> bool(mc.stats.rhat(draws, n_superchains=8) < 1.01)
    True
    """
    if n_superchains is None:
        chains = _as_chains(samples, 4)
        half = chains.shape[1] // 2
        return _nested_rhat(jnp.concatenate([chains[:, :half], chains[:, -half:]]), 2 * len(chains))
    chains = _as_chains(samples, 1)
    n_superchains = checks.count("n_superchains", n_superchains, minimum=2)
    if len(chains) % n_superchains or chains.shape[0] * chains.shape[1] == n_superchains:
        raise ValueError(
            f"n_superchains is {n_superchains}; use a divisor of the {len(chains)} chains that leaves each "
            "superchain more than one draw"
        )
    return _nested_rhat(chains, n_superchains)


def _as_chains(samples: ArrayLike, fewest_draws: int) -> jax.Array:
    """Offsets of order 1: no diagnostic depends on the origin or the unit."""
    chains = as_numbers(samples)
    chains = chains[None] if chains.ndim == 1 else chains
    if chains.ndim == 0 or chains.shape[1] < fewest_draws or not len(chains):
        raise ValueError(f"samples has shape {chains.shape}; give (chains, draws, ...) with {fewest_draws}+ draws")
    pooled = chains.reshape(chains.shape[0] * chains.shape[1], *chains.shape[2:])
    return Samples.of(pooled).offsets.reshape(chains.shape)


def _centre(chains: jax.Array) -> jax.Array:
    return chains - chains.mean((0, 1), keepdims=True)


@jax.jit
def _autocorrelation_time(chains: jax.Array) -> jax.Array:
    n_draws = chains.shape[1]
    power = jnp.abs(jnp.fft.rfft(_centre(chains), 2 * n_draws, axis=1)) ** 2
    # Dividing every lag by the same length makes the full sum equal the scatter of the chains' means.
    covariance = jnp.fft.irfft(power.mean(0), 2 * n_draws, axis=0)[: n_draws + n_draws % 2]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[:1]
    time = 2 * jnp.maximum(jax.lax.cummin(pairs, axis=0), 0).sum(0) - 1
    return jnp.maximum(time, 1 / jnp.log10(float(max(len(chains) * n_draws, 10))))


@functools.partial(jax.jit, static_argnums=1)
def _nested_rhat(chains: jax.Array, n_superchains: int) -> jax.Array:
    nested = _centre(chains).reshape(n_superchains, -1, *chains.shape[1:])
    chain_means = nested.mean(2)
    between_chains = chain_means.var(1, ddof=1) if nested.shape[1] > 1 else 0
    within_chains = nested.var(2, ddof=1).mean(1) if nested.shape[2] > 1 else 0
    between_superchains = chain_means.mean(1).var(0, ddof=1)
    within_superchains = jnp.mean(between_chains + within_chains, axis=0)
    return jnp.sqrt(1 + between_superchains / within_superchains)
