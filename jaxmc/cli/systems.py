"""What a command's spins sit on: a lattice from its options, or a graph from a file."""

from typing import Annotated, Any

from jaxmc.cli import parsing
from jaxmc.cli.jobs import option

GraphOption = Annotated[str | None, option("--graph", "FILE", "In place of a lattice: Gset text or an edge list.")]
_LATTICE_DEFAULTS = {"--shape": "32x32", "--lattice": "hypercubic", "--boundary": "periodic", "--second-coupling": "0"}


def read_system(
    graph: str | None, shape: str, lattice: str, boundary: str, second_coupling: str = "0"
) -> tuple[Any, dict[str, Any]]:
    """A `Lattice` or a `Graph`, and the settings that describe it."""
    from jaxmc.graphs.lattices import Lattice, write_shape

    if graph is not None:
        typed = (shape, lattice, boundary, second_coupling)
        for (name, default), value in zip(_LATTICE_DEFAULTS.items(), typed, strict=True):
            if value != default:
                raise ValueError(f"{name} is {value!r}, but --graph gives the bonds; leave one of them out")
        return read_graph(graph)
    sides = parsing.shape("--shape", shape)
    second = parsing.number("--second-coupling", second_coupling)
    settings = {"shape": write_shape(sides), "lattice": lattice, "boundary": boundary, "second_coupling": second}
    return Lattice(sides, lattice, boundary, second), settings


def read_graph(path: str, *, qubo: bool = False) -> tuple[Any, dict[str, Any]]:
    from jaxmc.graphs.graph import Graph

    graph = Graph.from_file(path, qubo=qubo)
    return graph, {"graph": path, "sites": graph.n_sites, "bonds": len(graph.bonds)}
