"""Why an asymmetric proposal needs the Hastings ratio.

Detailed balance counts the chance of proposing a move as well as that of accepting it. The plain Metropolis rule
assumes that the way back is proposed as often as the way there. A step whose law is skewed breaks that, even with a
mean of 0, unless the acceptance is multiplied by q(back) / q(there). The target here is x^2 exp(-2 x).
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet


def sample(sheet: Sheet, mean_step: float, use_ratio: float) -> mc.mcmc.Run:
    """Steps from Gumbel's skewed law, moved to a given mean. `use_ratio` is 1 for Hastings and 0 for Metropolis."""
    shift = mean_step - np.euler_gamma

    def log_proposal(new: jax.Array, old: jax.Array) -> jax.Array:
        z = new - old - shift
        return -use_ratio * (z + jnp.exp(-z))

    kernel = mc.mcmc.metropolis_hastings(
        lambda x: jnp.where(x > 0, 2 * jnp.log(x) - 2 * x, -jnp.inf),
        lambda key, x: x + shift - jnp.log(mc.sample.exponential(key)),
        log_proposal,
    )
    return mc.mcmc.run(sheet.key(), kernel, np.ones(sheet.size(2**14)), n_steps=1000, n_warmup=500)


def lab(sheet: Sheet) -> None:
    law = stats.gamma(3, scale=1 / 2)
    edges = np.linspace(0, 6, 25)
    for mean_step, axes in zip((0.5, 0.0), sheet.panels(1, 2), strict=True):
        wrong = sample(sheet, mean_step, 0.0)
        right = sample(sheet, mean_step, 1.0)
        sheet.record(f"mean step {mean_step:g}, Metropolis: mean of x", wrong.estimates, law.mean(), misleading=True)
        sheet.record(f"mean step {mean_step:g}, Hastings: mean of x", right.estimates, law.mean())
        x = np.asarray(wrong.state.position)
        counts, _ = np.histogram(x, edges)
        axes.stairs(counts / len(x) / np.diff(edges), edges, color="C3", label="without the ratio")
        sheet.histogram(axes, f"Hastings, mean step {mean_step:g}", right.state.position, edges, law.pdf)
    sheet.note("The wrong chains settle, and their error bars are small: they sample another distribution faithfully.")


if __name__ == "__main__":
    Sheet().fill(lab).show()
