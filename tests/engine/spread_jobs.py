"""Jobs whose states are large enough to stay spread, as a program that several devices or hosts run.

Usage: spread_jobs.py FOLDER JOB [PORT PROCESS]. It runs half way, resumes, continues from its state, and saves what
it found.
"""

import json
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

N_CHAINS = 2**15
WELL = mc.vmc.system("hydrogen")


def gaussian(x, width=1.0):
    return -jnp.sum((x / width) ** 2) / 2


def chains(key, start, n_steps, **options):
    """A second run takes its width from the state of the first, which ties that number to the devices."""
    width = 1.0 if start is None else jnp.abs(start.position).max() / 4
    start = np.zeros((N_CHAINS, 16), np.float32) if start is None else start
    kernel = mc.mcmc.mala(lambda x: gaussian(x, width))
    run = mc.mcmc.run(key, kernel, start, n_steps=n_steps, n_warmup=8, observe=lambda x: x[0], thin=8, **options)
    return run.estimates, run.state, run.state.position


def uneven_scan(key, start, n_steps, **options):
    """Neither the points nor the chains can be split, nor do they fill the blocks."""
    start = np.zeros((N_CHAINS - 1, 8), np.float32) if start is None else start

    def make_kernel(width):
        return mc.mcmc.random_walk(lambda x: gaussian(x, width))

    lengths = {"n_steps": n_steps, "n_warmup": 8, "block_size": 5120}
    run = mc.mcmc.scan(key, make_kernel, [1.0, 2.0, 3.0], start, observe=lambda _, x: x[0], **lengths, **options)
    return run.estimates, run.state, run.state.position


def walkers(key, start, n_steps, **options):
    """The first half of them start on the nucleus, and must borrow their places from other devices."""
    if start is None:
        start = np.random.default_rng(0).normal(size=(4 * N_CHAINS, 3)).astype(np.float32)
        start[: 2 * N_CHAINS] = 0
        start[-N_CHAINS - 5 :] = 0
    params = {"z": jnp.array([0.8, 1.2])}
    run = mc.vmc.scan(key, WELL.hamiltonian, WELL.log_psi, params, start, n_steps=n_steps, n_warmup=8, **options)
    return run.energy, run.state, run.positions


def search(key, start, n_steps, **options):
    start = np.random.default_rng(0).normal(size=(4 * N_CHAINS, 3)).astype(np.float32) if start is None else start
    lengths = {"n_iterations": n_steps // 4, "n_steps": 4, "n_warmup": 8, "n_final_steps": 4}
    best = mc.vmc.optimize(key, WELL.hamiltonian, WELL.log_psi, {"z": 0.8}, start, **lengths, **options)
    return best.energy, best.state, best.positions


def diffusion(key, start, n_steps, **options):
    start = np.random.default_rng(0).normal(size=(N_CHAINS, 3)).astype(np.float32) if start is None else start
    lengths = {"n_steps": n_steps, "n_warmup": 8}
    result = mc.vmc.dmc(key, WELL.hamiltonian, WELL.log_psi, {"z": 0.9}, start, **lengths, **options)
    return result.energy, result.state, result.state.positions


def fluid(key, start, n_steps, **options):
    sizes = {"n_particles": 16, "n_chains": 4096, "n_sweeps": n_steps, "n_warmup": 8, "n_bins": 2}
    result = mc.fluid.simulate(key, mc.fluid.lennard_jones(), [5.0, 5.0], 2.0, start=start, **sizes, **options)
    return result.energy, result.state, result.positions


def main(folder, name, port=None, process=None):
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    warnings.simplefilter("ignore", mc.stats.DoubtfulResultWarning)
    job = globals()[name]
    path = Path(folder) / "run.ckpt"
    if not path.exists():
        job(jax.random.key(0), None, 8, checkpoint=path)
        path.with_name("half.ckpt").write_bytes(path.read_bytes())
    _, state, _ = job(jax.random.key(0), None, 16, checkpoint=path)
    estimate, _, positions = job(jax.random.key(1), state, 16, checkpoint=path.with_name("more.ckpt"))

    tracemalloc.start()
    mc.engine.runtime.checkpoint.digest(positions)
    found = {
        "value": np.asarray(estimate.value).tolist(),
        "error": np.asarray(estimate.error).tolist(),
        "n_numbers": positions.size,
        "n_held": sum(shard.data.size for shard in positions.addressable_shards),
        "host_bytes": tracemalloc.get_traced_memory()[1],
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
