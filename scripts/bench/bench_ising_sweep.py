"""`ising.sweep` under a user's own jit, vmap and scan: its speed against textbook JAX, and its memory."""

import functools

import jax
import jax.numpy as jnp
from bench_ising import EVERY, T_C, UNIT, textbook_entry
from harness import Entry, compare, note, peak_gigabytes

import jaxmc as mc

SIDE = 32
N_LATTICES = 2048
MANY_SMALL = """
import jax, jax.numpy as jnp, jaxmc as mc

def chain(key, spins):
    step = lambda spins, key: ({step}, None)
    return jax.lax.scan(step, spins, jax.random.split(key, 10))[0]

keys = jax.random.split(jax.random.key(0), 2**20)
spins = {call}
assert spins.block_until_ready().shape == (2**20, 8, 8)
"""
SWEEP = "mc.ising.sweep(key, spins, 2.5)"
NO_SWEEP = "spins * jax.random.key_data(key)[0].astype(spins.dtype)"
EACH_ITS_OWN = "jax.jit(jax.vmap(chain))(keys, jnp.ones((2**20, 8, 8), jnp.{}))"
DONATED = "jax.jit(jax.vmap(chain), donate_argnums=1)(keys, jnp.ones((2**20, 8, 8), jnp.{}))"
FROM_ONE = "jax.jit(jax.vmap(chain, (0, None)))(keys, jnp.ones((8, 8), jnp.{}))"


def repeat(sweep, key, spins, temperature):
    def step(spins, key):
        return sweep(key, spins, temperature), None

    return jax.lax.scan(step, spins, jax.random.split(key, EVERY))[0]


def vmap_of_scan(key, spins, temperature):
    """`temperature` is one number, or one a lattice."""
    chain = functools.partial(repeat, mc.ising.sweep)
    temperature_axis = 0 if temperature.ndim else None
    return jax.vmap(chain, (0, 0, temperature_axis))(jax.random.split(key, len(spins)), spins, temperature)


def scan_of_vmap(key, spins, temperature):
    def sweep_all(key, spins, temperature):
        return jax.vmap(mc.ising.sweep, (0, 0, None))(jax.random.split(key, len(spins)), spins, temperature)

    return repeat(sweep_all, key, spins, temperature)


def entry(program, temperature) -> Entry:
    spins = jnp.ones((N_LATTICES, SIDE, SIDE), jnp.int8)
    run = functools.partial(jax.jit(program), jax.random.key(0), spins, jnp.asarray(temperature))
    return Entry(run, spins.size * EVERY / 1e9)


def note_peak(name, call, step=SWEEP, **bound) -> None:
    peak = peak_gigabytes(MANY_SMALL.format(step=step, call=call))
    note(f"ising.sweep, 2^20 lattices of 8x8{name}: peak memory", peak, "GB", **bound)


def main() -> None:
    textbook = textbook_entry(SIDE, N_LATTICES)
    textbook.target = 10
    for name, ours in [
        ("vmap of scan", entry(vmap_of_scan, T_C)),
        ("a temperature each", entry(vmap_of_scan, jnp.linspace(1.5, 3.5, N_LATTICES))),
        ("scan of vmap", entry(scan_of_vmap, T_C)),
    ]:
        compare(
            f"ising.sweep, {N_LATTICES:,} lattices of {SIDE}x{SIDE}, {name}", UNIT, ours, {"textbook JAX": textbook}
        )
    note_peak("", EACH_ITS_OWN.format("int8"), at_most=1)
    for dtype in ("float32", "int32"):
        note_peak(f" in {dtype}, from one lattice", FROM_ONE.format(dtype), at_most=1)
        note_peak(f" in {dtype}, donated", DONATED.format(dtype), at_most=1)
    # A caller who keeps all the starts as well fills a gigabyte with no sweep at all.
    note_peak(" in float32, the starts kept", EACH_ITS_OWN.format("float32"))
    note_peak(" in float32, the starts kept, and no sweep", EACH_ITS_OWN.format("float32"), NO_SWEEP)


if __name__ == "__main__":
    main()
