"""A Boltzmann machine learns its couplings from records in which some spins are missing.

The slope of the log-likelihood by a coupling J_ij is ⟨s_i s_j⟩ given the data, less ⟨s_i s_j⟩ in the free machine.
The first comes from chains that are each clamped to what one record shows, and so fill in the rest.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc as mc

N_SITES = 8
BONDS = np.transpose(np.triu_indices(N_SITES, 1))
N_RECORDS = 32_768
MISSING = 0.25
BATCH = 256
N_STEPS = 600
# Four times the noise, to which the records and the optimiser each add about 0.012.
TOLERANCE = 0.07


def statistics(spins):
    """What each parameter multiplies in -H."""
    return {"couplings": spins[..., BONDS[:, 0]] * spins[..., BONDS[:, 1]], "fields": spins}


def make_data(generator):
    """A true machine; exact samples of it, with missing spins set to +1; and which spins are known."""
    truth = {"couplings": generator.normal(0, 0.3, len(BONDS)), "fields": generator.normal(0, 0.3, N_SITES)}
    states = 1 - 2 * (np.arange(2**N_SITES)[:, None] >> np.arange(N_SITES) & 1)
    weights = np.exp(sum(values @ truth[name] for name, values in statistics(states).items()))
    records = generator.choice(states, N_RECORDS, p=weights / weights.sum())
    is_known = generator.random(records.shape) > MISSING
    return truth, np.where(is_known, records, 1).astype(np.int8), is_known


@jax.jit
def learn(key, records, is_known):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, N_STEPS))

    def step(carry, key):
        params, optimiser_state, free_spins = carry
        batch_key, clamped_key, free_key = jax.random.split(key, 3)
        machine = mc.ising.Graph(BONDS, **params)
        batch = jax.random.randint(batch_key, (BATCH,), 0, N_RECORDS)
        options = {"n_chains": BATCH, "n_sweeps": 8, "n_warmup": 8, "update": "heat-bath", "observe": statistics}
        given = mc.ising.simulate(clamped_key, machine, 1.0, start=records[batch], clamped=is_known[batch], **options)
        free = mc.ising.simulate(free_key, machine, 1.0, start=free_spins, **options)
        gradient = {name: free.estimates[name].value - given.estimates[name].value for name in params}
        updates, optimiser_state = optimiser.update(gradient, optimiser_state)
        return (optax.apply_updates(params, updates), optimiser_state, free.state), None

    params = {"couplings": jnp.zeros(len(BONDS)), "fields": jnp.zeros(N_SITES)}
    first = params, optimiser.init(params), records[:BATCH]
    (params, _, _), _ = jax.lax.scan(step, first, jax.random.split(key, N_STEPS))
    return params


def main():
    truth, records, is_known = make_data(np.random.default_rng(0))
    learnt = learn(jax.random.key(0), records, is_known)
    misses = {name: float(abs(learnt[name] - truth[name]).max()) for name in truth}
    for name, miss in misses.items():
        print(f"{len(truth[name])} {name} of size {truth[name].std():.2f}: the worst is {miss:.3f} from the truth")
    if not max(misses.values()) < TOLERANCE:
        sys.exit(f"that is more than {TOLERANCE}")


if __name__ == "__main__":
    main()
