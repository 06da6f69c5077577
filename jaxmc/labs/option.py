"""The price of a stock as geometric Brownian motion, and of an option on it.

dS = rate S dt + volatility S dW. A European call pays max(S - strike, 0) when it matures, and is worth the discounted
mean of that. Its delta, the slope of that worth in today's price, is the mean of the slope along each path.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet

SPOT = 100.0
RATE = 0.05
VOLATILITY = 0.2
STRIKES = np.linspace(70, 130, 13)


def observe(price: jax.Array) -> dict[str, jax.Array]:
    def call(spot: jax.Array) -> jax.Array:
        # Every path is proportional to its start.
        return np.exp(-RATE) * jnp.maximum(price * spot / SPOT - STRIKES, 0)

    worth, delta = jax.jvp(call, (SPOT,), (1.0,))
    return {"worth": worth, "delta": delta}


def lab(sheet: Sheet) -> None:
    times = np.linspace(0.02, 1, 50)
    simulate = partial(mc.processes.geometric_brownian, drift=RATE, volatility=VOLATILITY, n_paths=sheet.size(2**18))
    paths = simulate(sheet.key(), SPOT, times, n_kept=20)
    call = simulate(sheet.key(), SPOT, 1.0, observe=observe).mean

    def worth(strike: Any) -> np.ndarray:
        return np.asarray(mc.processes.black_scholes(SPOT, strike, 1.0, rate=RATE, volatility=VOLATILITY))

    def delta(strike: Any) -> np.ndarray:
        return stats.norm.cdf((np.log(SPOT / strike) + RATE) / VOLATILITY + VOLATILITY / 2)

    stock, *greeks = sheet.panels(1, 3)
    sheet.record("mean price after a year", paths.mean[-1], SPOT * np.exp(RATE))
    stock.plot(times, np.asarray(paths.samples).T, color="0.8", lw=0.7, zorder=0)
    mc.plot.estimates(times[4::5], paths.mean[4::5], exact=lambda t: SPOT * np.exp(RATE * t), axes=stock)
    stock.set(xlabel="years", ylabel="price: 20 paths, and the mean")
    for (name, exact), axes in zip({"worth": worth, "delta": delta}.items(), greeks, strict=True):
        found = call[name]
        sheet.record([f"{name} at strike {strike:g}" for strike in STRIKES[::6]], found[::6], exact(STRIKES[::6]))
        mc.plot.estimates(STRIKES, found, exact=exact, xlabel="strike", ylabel=f"{name} of the call", axes=axes)
    sheet.note("The exact values are Black and Scholes's. For a price that has no formula, use mc.processes.sde.")


if __name__ == "__main__":
    Sheet().fill(lab).show()
