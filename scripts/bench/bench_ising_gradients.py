"""What a gradient costs beside the run alone, in time and in memory."""

import functools
import warnings

import jax
from bench_ising_graphs import TEMPERATURE, random_pairs, weighted
from harness import Entry, note, peak_gigabytes, slowdowns

import jaxmc as mc
from jaxmc.ising import Graph

KEY = jax.random.key(0)
GRADIENT_PROGRAM = """
import warnings, jax, numpy as np, jaxmc as mc
warnings.simplefilter("ignore")
bonds = mc.ising.Lattice((32, 32)).bonds
def size(couplings):
    run = mc.ising.simulate(jax.random.key(0), mc.ising.Graph(bonds, couplings), 3.0, n_sweeps={}, n_warmup=0)
    return run.estimates["abs_magnetization"].value
jax.grad(size)(np.linspace(0.5, 1.5, len(bonds)))
"""


def cost_of_gradients() -> None:
    graph = weighted(random_pairs(1000, 10))

    def on_graph(couplings, fields, **options):
        system = Graph(graph.bonds, couplings, fields)
        return mc.ising.simulate(KEY, system, TEMPERATURE, n_sweeps=500, n_warmup=500, **options)

    def size(*numbers):
        return on_graph(*numbers).estimates["abs_magnetization"].value

    def binder(temperature):
        return mc.ising.simulate(KEY, (32, 32), temperature).estimates["binder"].value

    def entry(function, *arguments, **options):
        return Entry(functools.partial(function, *arguments, **options), 1)

    numbers = graph.couplings, graph.fields
    of_graph = "A value and its gradient by 5,000 couplings and 1,000 fields"
    slowdowns(
        entry(size, *numbers),
        {
            f"{of_graph}, over the value alone": entry(jax.value_and_grad(size, (0, 1)), *numbers),
            f"{of_graph}, with errors, over the value alone": entry(on_graph, *numbers, gradient_of="energy"),
        },
    )
    of_lattice = "A value and its slope by the temperature on 32x32, over the value alone"
    slowdowns(entry(binder, 2.3), {of_lattice: entry(jax.value_and_grad(binder), 2.3)})


def main() -> None:
    with warnings.catch_warnings(action="ignore", category=mc.stats.DoubtfulResultWarning):
        cost_of_gradients()
    short, long = (peak_gigabytes(GRADIENT_PROGRAM.format(n_sweeps)) for n_sweeps in (100, 10_000))
    note(
        "Peak memory of a gradient by 2,048 couplings, at 10,000 sweeps over that at 100",
        long / short,
        "x",
        at_most=1.1,
    )


if __name__ == "__main__":
    main()
