"""Writes the generator's words to standard output, addressed as the kernels address them, for a test battery.

    python scripts/random_words.py steps | dieharder -g 200 -d 0
    python scripts/random_words.py chains | dieharder -g 200 -d 0

"steps" follows one chain through time, two draws a step. "chains" takes the same two draws across neighbouring
chains, and moves to the next step after 2^20 of them.
"""

import contextlib
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.rng.stream import Stream, open_stream

BLOCK = 2**20


@jax.jit
def step_streams(stream: Stream, block: jax.Array) -> Stream:
    steps = block * BLOCK + jnp.arange(BLOCK, dtype=np.uint32)
    return stream.branch(steps, block // (2**32 // BLOCK))


@jax.jit
def draw(stream: Stream, chains: jax.Array) -> jax.Array:
    return jnp.stack(stream.pair(chains, 0), axis=-1)


def main(order: str) -> None:
    stream, chains = open_stream(jax.random.key(0)), jnp.arange(BLOCK, dtype=np.uint32)
    with contextlib.suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb", buffering=0, closefd=False) as out:
        for block in map(np.uint32, itertools.count()):
            if order == "steps":
                words = draw(step_streams(stream, block), np.uint32(0))
            else:
                words = draw(stream.branch(block), chains)
            out.write(np.asarray(words).tobytes())


if __name__ == "__main__":
    if sys.argv[1:] not in (["steps"], ["chains"]):
        sys.exit(__doc__)
    main(sys.argv[1])
