"""Runs whose states stay spread over the devices. As a program, with a port and a number, it is one of two hosts."""

import json
import sys

import jax
import numpy as np

import jaxmc as mc
from jaxmc.engine.runtime.checkpoint import digest
from tests.helpers import ignoring_flags

TEMPERATURE = 3.5


def one_lattice(key, start):
    return mc.ising.simulate(key, (1024, 1280), TEMPERATURE, n_chains=1, n_warmup=60, n_sweeps=100, start=start)


def glass(key, start):
    sizes = {"n_chains": 4096, "n_warmup": 4, "n_sweeps": 4}
    return mc.ising.simulate(key, (8, 8), [1.0, 2.0], disorder="bimodal", start=start, **sizes)


def describe(array):
    n_held = max(shard.data.size for shard in array.addressable_shards)
    return {"digest": digest(array), "part_on_a_device": n_held / array.size}


def run_and_continue():
    with ignoring_flags():
        lattice = one_lattice(jax.random.key(1), one_lattice(jax.random.key(0), "hot").state)
        samples = glass(jax.random.key(1), glass(jax.random.key(0), np.ones((8, 8))).state)
    energy = lattice.estimates["energy"]
    arrays = {"lattice": lattice.state, "glass": samples.state, "disorder": samples.disorder}
    return {"energy": [float(energy.value), float(energy.error)], "arrays": jax.tree.map(describe, arrays)}


if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    print(json.dumps(run_and_continue()))
