"""A user's own kernel with declared noise against the same with keys, a scan against other ways to run one, and
tempering against plain chains."""

import jax
import jax.numpy as jnp
from harness import Entry, compare

import jaxmc as mc

KEY = jax.random.key(0)
UNIT = "M steps/s"


def barker(normal, uniform, x):
    proposal = x + 2.5 * normal
    accepted = uniform < jax.nn.sigmoid((x**2 - proposal**2) / 2)
    return jnp.where(accepted, proposal, x), {"accepted": accepted}


def with_keys(key, x):
    normal_key, uniform_key = jax.random.split(key)
    return barker(jax.random.normal(normal_key), jax.random.uniform(uniform_key), x)


def own_kernel(kernel, n_steps) -> Entry:
    start = jax.random.normal(KEY, (2**16,))
    lengths = {"n_steps": n_steps, "n_warmup": n_steps}
    return Entry(lambda: mc.mcmc.run(KEY, kernel, start, **lengths), len(start) * 2 * n_steps / 1e6)


def at_stiffness(k):
    return mc.mcmc.random_walk(lambda x: -k * x**2 / 2)


def gaussian(x):
    return -x @ x / 2


def tempering(n_rungs=16, n_ladders=4096) -> None:
    """The density is as cheap as can be, so the swaps weigh the most."""
    temperatures = jnp.geomspace(1, 100, n_rungs)
    starts = jnp.zeros((n_ladders * n_rungs, 2))
    work = len(starts) * 1500 / 1e6
    ours = Entry(lambda: mc.mcmc.temper(KEY, mc.mcmc.random_walk, gaussian, temperatures, starts[:n_ladders]), work)
    plain = Entry(lambda: mc.mcmc.run(KEY, mc.mcmc.random_walk(gaussian), starts), work, target=1 / 3)
    compare("mcmc.temper, 4,096 ladders of 16", UNIT, ours, {"mcmc.run of as many chains": plain}, repeats=3)


def main() -> None:
    declared = mc.mcmc.from_noise(
        lambda x: x, lambda noise, x: barker(noise.normal, noise.uniform, x), uniform=(), normal=()
    )
    peers = {"the same with jax.random keys": own_kernel(mc.mcmc.Kernel(lambda x: x, with_keys), 100)}
    compare("A user's kernel with declared noise, 2^16 chains", UNIT, own_kernel(declared, 500), peers)

    stiffness = jnp.geomspace(0.1, 10, 64)
    start = jnp.zeros(1024)
    work = len(stiffness) * len(start) * 1500 / 1e6
    mapped = jax.jit(jax.vmap(lambda k: mc.mcmc.run(KEY, at_stiffness(k), start).estimates))
    peers = {
        "a loop over mcmc.run": Entry(lambda: [mc.mcmc.run(KEY, at_stiffness(k), start) for k in stiffness], work),
        "jit of vmap of mcmc.run": Entry(lambda: mapped(stiffness), work),
    }
    scan = Entry(lambda: mc.mcmc.scan(KEY, at_stiffness, stiffness, start), work)
    compare("mcmc.scan, 64 parameters of 1,024 chains", UNIT, scan, peers)
    tempering()


if __name__ == "__main__":
    main()
