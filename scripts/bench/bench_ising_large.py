"""One very large Ising lattice: its speed against mcising and at awkward sides, and its memory."""

from bench_ising import T_C, UNIT, mcising_entry, ours
from harness import compare, note, peak_gigabytes, slowdowns

LARGEST = """
import warnings, jax, jaxmc as mc
warnings.simplefilter("ignore")
run = mc.ising.simulate(jax.random.key(0), (16384, 16384), 3.0, n_chains=1, n_sweeps=10, n_warmup=10, start="hot")
assert run.state.block_until_ready().shape == (1, 16384, 16384)
"""


def main() -> None:
    shape = (2048, 2048)
    peers = {"mcising": mcising_entry(shape, T_C, 50)}
    compare("Ising, one lattice of 2048x2048", UNIT, ours(shape, T_C, 1, 1000), peers, repeats=3)
    uneven = {
        f"Ising, one lattice of {side}x{side}: time of an update over that at 1024": ours(
            (side, side), T_C, 1, 2000, target=2
        )
        for side in (1000, 1002)
    }
    slowdowns(ours((1024, 1024), T_C, 1, 2000), uneven)
    note("Ising, one lattice of 16,384x16,384: peak memory", peak_gigabytes(LARGEST), "GB", at_most=2)


if __name__ == "__main__":
    main()
