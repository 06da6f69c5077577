"""Why the naive checkerboard sweep fails in one dimension.

Update all even spins of a ring at once, then all odd ones. Metropolis always takes a flip that costs nothing, so a
domain wall does not diffuse: it marches on for ever. Walls are born and die in pairs that move apart, so the surplus
of those moving right never changes, and the chain cannot reach every state. Refusing one flip in eight mends it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet

N_SPINS = 20
TEMPERATURE = 1.0


def checkerboard(willingness: float) -> mc.mcmc.Kernel:
    def sweep(key: jax.Array, spins: jax.Array) -> tuple[jax.Array, None]:
        u = mc.sample.uniform(key, N_SPINS)
        for colour in (0, 1):
            cost = 2 * spins * (jnp.roll(spins, 1) + jnp.roll(spins, -1))
            accepted = u < willingness * jnp.minimum(1, jnp.exp(-cost / TEMPERATURE))
            has_colour = np.arange(N_SPINS) % 2 == colour
            spins = jnp.where(accepted & has_colour, -spins, spins)
        return spins, None

    return mc.mcmc.Kernel(lambda spins: spins, sweep)


def energy(spins: jax.Array) -> jax.Array:
    return -jnp.mean(spins * jnp.roll(spins, 1))


def lab(sheet: Sheet) -> None:
    hot = np.sign(np.asarray(mc.sample.uniform(sheet.key(), (sheet.size(4096), N_SPINS))) - 0.5)
    exact = mc.ising.exact.ring(N_SPINS, TEMPERATURE)["energy"]
    *pictures, energies = sheet.panels(1, 3)
    energies.axhline(exact, color="0.3", lw=1, label="exact")
    for (name, willingness), picture in zip({"naive": 1.0, "mended": 7 / 8}.items(), pictures, strict=True):
        found = []
        for start, spins in {"cold": np.ones_like(hot), "hot": hot}.items():
            kernel = checkerboard(willingness)
            run = mc.mcmc.run(sheet.key(), kernel, spins, n_steps=160, n_warmup=160, observe=energy, thin=1)
            sheet.record(f"{name}, {start} start: energy per spin", run.estimates, exact, misleading=name == "naive")
            found.append((run.estimates.value, run.estimates.error))
        mc.plot.estimates([0, 1], mc.Estimate(*np.transpose(found)), label=name, axes=energies)
        history = np.asarray(run.samples)[:, :30]
        n_walls = (history != np.roll(history, 1, axis=2)).sum(2)
        fewest_walls = n_walls.min(1)
        picture.imshow(history[fewest_walls.argmax()], cmap="gray", aspect="auto", vmin=-1, vmax=1)
        picture.set(xlabel="site", ylabel="sweep", title=name, xticks=range(0, N_SPINS, 5))
    energies.set(xticks=[0, 1], xticklabels=["cold", "hot"], xlim=(-0.5, 1.5), xlabel="start", ylabel="energy per spin")
    energies.legend(fontsize="small", loc="lower right")
    sheet.note("The naive answer depends on the start however long the run. mc.ising.simulate is not affected.")


if __name__ == "__main__":
    Sheet().fill(lab).show()
