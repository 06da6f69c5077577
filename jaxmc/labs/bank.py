"""A bank divides its risk among one to twenty ventures.

Every venture costs about 1. Half of them fail and earn nothing; the others earn 2.6 on average, with a long tail.
How likely is the bank to beat a given rate of return? Both laws are gamma here, which makes the answer exact.
"""

from functools import partial

import jax
import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet

REVENUE = stats.gamma(4, scale=0.65)
COST = stats.gamma(8, scale=1 / 8)


def revenue(key: jax.Array) -> jax.Array:
    return 0.65 * mc.sample.exponential(key, 4).sum()


def cost(key: jax.Array) -> jax.Array:
    return mc.sample.exponential(key, 8).mean()


def exact(n: int, rates: np.ndarray) -> np.ndarray:
    """With k successes, revenue over cost is a ratio of gamma variables."""
    k = np.arange(1, n + 1)[:, None]
    chance_of_k = stats.binom.pmf(k, n, 0.5)
    ratio = stats.betaprime(4 * k, 8 * n, scale=8 * 0.65)
    return (chance_of_k * ratio.sf(1 + rates)).sum(0)


def lab(sheet: Sheet) -> None:
    sizes = [1, 5, 10, 15, 20]
    rates = np.linspace(-0.8, 1.6, 13)
    counts, laws, curves = sheet.panels(1, 3)
    chances = mc.processes.portfolio(sheet.key(), revenue, cost, rates, n_investments=sizes, n_paths=sheet.size(2**16))
    shown = np.array([4, 6, 8])  # The rates 0, 0.4 and 0.8.
    for i, size in enumerate(sizes):
        rows = [f"portfolio of {size}: {what}" for what in ("no loss", "a return over 40%", "a return over 80%")]
        sheet.record(rows, chances[i, shown], exact(size, rates[shown]))
        mc.plot.estimates(rates, chances[i], exact=partial(exact, size), label=f"n = {size}", axes=curves)
    curves.set(xlabel="rate of return", ylabel="probability of exceeding it")
    sheet.note("More ventures make a loss less likely, and a windfall too: the return closes in on its mean of 30%.")

    successes = (np.asarray(mc.sample.uniform(sheet.key(), (4000, 10))) < 0.5).sum(1)
    edges = np.arange(12) - 0.5
    law = stats.binom(10, 0.5)
    sheet.histogram(counts, "ten ventures", successes, edges, lambda k: law.pmf(k.round()), "successes")
    money = np.linspace(0, 7, 200)
    laws.plot(money, COST.pdf(money), label="cost")
    laws.plot(money, REVENUE.pdf(money), label="revenue of a success")
    laws.set(xlabel="money", ylabel="probability density")
    laws.legend(fontsize="small")


if __name__ == "__main__":
    Sheet().fill(lab).show()
