"""The Metropolis rule on a ladder of energy levels, and three ways to misuse it.

Propose a step up or down, and accept it with probability min(1, exp(-change / T)). The chain must first forget its
start; a rejected step counts the old state again; and neighbouring states are correlated, which widens the error.
"""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average

TEMPERATURE = 2.0
N_STEPS = 2000


def exact_inflation() -> float:
    """How much the correlations multiply the variance of a chain's mean, from the transition matrix."""
    levels = np.arange(60)
    up = np.exp(-1 / TEMPERATURE)
    moves = np.eye(60, k=1) * up / 2 + np.eye(60, k=-1) / 2
    moves += np.diag(1 - moves.sum(1))
    weights = up**levels * (1 - up)
    centred = levels - weights @ levels
    variance = weights @ centred**2
    later = centred
    total = 1.0
    for lag in range(1, N_STEPS):
        later = moves @ later
        correlation = weights @ (centred * later) / variance
        total += 2 * (1 - lag / N_STEPS) * correlation
    return total


def lab(sheet: Sheet) -> None:
    kernel = mc.mcmc.metropolis_hastings(
        lambda level: jnp.where(level >= 0, -level / TEMPERATURE, -jnp.inf),
        lambda key, level: level + jnp.where(mc.sample.uniform(key) < 0.5, -1.0, 1.0),
        None,
    )
    law = stats.geom(1 - np.exp(-1 / TEMPERATURE), loc=-1)
    start = np.full(sheet.size(4096), 30.0)
    hasty = mc.mcmc.run(sheet.key(), kernel, start, n_steps=N_STEPS, n_warmup=0, thin=1)
    run = mc.mcmc.run(sheet.key(), kernel, start, n_steps=N_STEPS, n_warmup=1000, thin=1)
    sheet.record("mean energy", run.estimates, law.mean())
    sheet.record("with no warm-up", hasty.estimates, law.mean(), misleading=True)

    levels = np.asarray(run.samples)
    moved = np.diff(levels) != 0
    without_repeats = (levels[:, 1:] * moved).sum(1) / moved.sum(1)
    sheet.record("without the repeated states", average(without_repeats), law.mean(), misleading=True)
    naive_variance = law.var() / N_STEPS
    inflation = average((levels.mean(1) - law.mean()) ** 2 / naive_variance)
    sheet.record("true variance of the mean over the naive one", inflation, exact_inflation())
    sheet.note(f"An error bar that took the steps for independent would be {inflation.value**0.5:.0f} times too small.")

    warmup, histogram = sheet.panels(1, 2)
    steps = np.arange(0, 400, 16)
    forgetting = average(np.asarray(hasty.samples)[:, steps])
    mc.plot.estimates(steps, forgetting, exact=lambda step: law.mean(), xlabel="step", ylabel="energy", axes=warmup)
    edges = np.arange(12) - 0.5
    sheet.histogram(histogram, "last state of each chain", levels[:, -1], edges, lambda e: law.pmf(e.round()), "energy")


if __name__ == "__main__":
    Sheet().fill(lab).show()
