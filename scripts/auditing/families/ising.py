"""Small lattices and graphs in any units, frustrated or not, in weak and strong fields, hot, cold and cut short."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
from problem import Problem, pick, power_of_ten

import jaxmc as mc

NAMES = ("energy", "magnetization", "abs_magnetization", "specific_heat", "susceptibility", "binder", "pair")
COMPLETE = np.array(list(itertools.combinations(range(10), 2)))
SPARSE = COMPLETE[np.random.default_rng(0).permutation(len(COMPLETE))[:18]]


@dataclasses.dataclass(frozen=True)
class Form:
    """What decides the program. `system` is a graph's bonds, or a lattice's shape, kind and boundary."""

    system: object
    update: str
    n_chains: int
    has_second: bool = False
    has_fields: bool = True
    tempering: bool = False


FORMS = (
    Form(((4, 4), "hypercubic", "periodic"), "metropolis", 64),
    Form(((3, 4), "triangular", "periodic"), "wolff", 32),
    Form(((4, 4), "hypercubic", "periodic"), "heat-bath", 32, has_second=True),
    Form(((2, 3), "honeycomb", "open"), "swendsen-wang", 8),
    Form(COMPLETE, "metropolis", 64),
    Form(COMPLETE, "metropolis", 64, has_fields=False),
    Form(SPARSE, "random-site", 1),
    Form(SPARSE, "heat-bath", 16, tempering=True),
)


@dataclasses.dataclass(frozen=True)
class System:
    """What `simulate` is given, and the same as a coupling for each bond and a field for each site."""

    description: str
    given: object
    coupling: float
    bonds: np.ndarray
    couplings: np.ndarray
    fields: np.ndarray


def lattice(rng, form, unit):
    coupling = float(np.float32(unit * pick(rng, 1, 1, -1)))
    second = float(np.float32(unit * pick(rng, -0.52, rng.uniform(-1, 0.5)))) if form.has_second else 0.0
    given = mc.ising.Lattice(*form.system, second)
    is_nearest = np.arange(len(given.bonds)) < len(mc.ising.Lattice(*form.system).bonds)
    couplings = np.where(is_nearest, coupling, second)
    description = f"{form.system}, J {coupling / unit:.3g}, J2 {second / unit:.3g}"
    return System(description, given, coupling, given.bonds, couplings, np.zeros(given.n_sites))


def graph(rng, form, unit):
    """A ferromagnet, one in disguise, one in two loosely bound halves, or a glass."""
    bonds = form.system
    kind = pick(rng, "ferromagnet", "disguised", "halves", "glass")
    gauge = rng.choice([-1, 1], 10) if kind == "disguised" else np.ones(10)
    couplings = rng.uniform(0.5, 1.5, len(bonds)) * gauge[bonds].prod(1) * 20 / len(bonds)
    if kind == "glass":
        couplings *= rng.choice([-1, 1], len(bonds))
    if kind == "halves":
        couplings *= np.where((bonds < 5).sum(1) == 1, pick(rng, 0, 0.02), 2)
    strength = power_of_ten(rng, -3, 0.3) if form.has_fields else 0
    pattern = pick(rng, "along", "against", "mixed")
    fields = strength * {"along": gauge, "against": -gauge, "mixed": rng.normal(size=10)}[pattern]
    couplings = np.float32(unit * couplings).astype(float)
    fields = np.float32(unit * fields).astype(float)
    description = f"{kind} of {len(bonds)} bonds, fields of {strength:.3g} {pattern}"
    return System(description, mc.ising.Graph(bonds, couplings, fields), 1.0, bonds, couplings, fields)


@functools.cache
def all_states(n_sites):
    return np.array(list(itertools.product([1, -1], repeat=n_sites)), np.int8)


def enumerate_states(system, temperature, field):
    """The values of NAMES."""
    n_sites = len(system.fields)
    spins = all_states(n_sites)
    first, second = system.bonds.T
    energy = -(spins[:, first] * spins[:, second]) @ system.couplings - spins @ (system.fields + field)
    mean = functools.partial(np.average, weights=np.exp(-(energy - energy.min()) / temperature))
    m = spins.mean(1)
    return [
        mean(energy) / n_sites,
        mean(m),
        mean(abs(m)),
        mean((energy - mean(energy)) ** 2) / (n_sites * temperature**2),
        mean((m - mean(m)) ** 2) * n_sites / temperature,
        1 - mean(m**4) / (3 * mean(m**2) ** 2),
        mean(2 + spins[:, 0] * spins[:, -1]),
    ]


def pair(spins):
    return {"pair": 2 + spins.ravel()[0] * spins.ravel()[-1]}


def draw(rng):
    form = pick(rng, *FORMS)
    unit = pick(rng, 1.0, 1.0, 1.38e-23, power_of_ten(rng, -27, 27))
    system = (graph if isinstance(form.system, np.ndarray) else lattice)(rng, form, unit)
    field = float(np.float32(unit * pick(rng, 0, 0, 1, -1) * power_of_ten(rng, -3, 0.3)))
    is_warm = rng.random() < 0.6
    temperature = float(np.float32(unit * (rng.uniform(4, 9) if is_warm else power_of_ten(rng, -0.7, 0.5))))
    is_ample = rng.random() < 0.85
    if is_ample:
        options = {"n_sweeps": 20_000 if form.n_chains == 1 else 2000, "n_warmup": pick(rng, 500, 2000)}
    else:
        options = {"n_sweeps": pick(rng, 2, 30, 300), "n_warmup": pick(rng, 0, 3, 50)}
    options["start"] = pick(rng, "cold", "cold", "hot")
    ladder = temperature * np.array([1, 1.6, 2.5, 4]) if form.tempering else [temperature]
    fixed = {"update": form.update, "n_chains": form.n_chains, "tempering": form.tempering}

    def solve(key):
        run = mc.ising.simulate(key, system.given, ladder, system.coupling, field, observe=pair, **fixed, **options)
        estimates = jax.device_get([run.estimates[name] for name in NAMES])
        return jax.tree.map(lambda *leaves: np.stack(leaves)[:, 0], *estimates)

    numbers = f"T {temperature / unit:.3g}, B {field / unit:.3g}, unit {unit:.3g}"
    description = f"{system.description}, {numbers}, {fixed | options}"
    # One chain can vouch for its phase only above the largest pull that a site's bonds can exert.
    largest_pull = np.bincount(system.bonds.ravel(), np.repeat(abs(system.couplings), 2)).max()
    has_witnesses = form.n_chains > 1 or temperature > largest_pull
    exact = enumerate_states(system, temperature, field)
    return Problem(description, solve, exact, is_warm and is_ample and has_witnesses)
