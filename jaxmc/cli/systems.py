"""What a command's spins sit on: a lattice from its options, or a graph from a file."""

from typing import Annotated, Any

from jaxmc.cli import parsing
from jaxmc.cli.jobs import option

GraphOption = Annotated[str | None, option("--graph", "FILE", "In place of a lattice: Gset text or an edge list.")]
_LATTICE_DEFAULTS = {"--shape": "32x32", "--lattice": "hypercubic", "--boundary": "periodic", "--second-coupling": "0"}
_DIMENSIONS = {"square": 2, "cubic": 3}


def read_system(
    graph: str | None, shape: str, lattice: str, boundary: str, second_coupling: str = "0"
) -> tuple[Any, dict[str, Any]]:
    """A `Lattice` or a `Graph`, and the settings that describe it."""
    from jaxmc.graphs.lattices import Lattice, write_shape

    lattice = parsing.name(lattice)
    boundary = parsing.name(boundary)
    if graph is not None:
        typed = (shape, lattice, boundary, second_coupling)
        for (name, default), value in zip(_LATTICE_DEFAULTS.items(), typed, strict=True):
            if value != default:
                raise ValueError(f"{name} is {value!r}, but --graph gives the bonds; leave one of them out")
        return read_graph(graph)
    sides = parsing.shape("--shape", shape)
    if lattice in _DIMENSIONS:
        if len(sides) != _DIMENSIONS[lattice]:
            raise ValueError(f"--shape is {shape!r}; give a {lattice} lattice {_DIMENSIONS[lattice]} sides")
        lattice = "hypercubic"
    second = parsing.number("--second-coupling", second_coupling)
    settings = {"shape": write_shape(sides), "lattice": lattice, "boundary": boundary, "second_coupling": second}
    return Lattice(sides, lattice, boundary, second), settings


def read_graph(path: str, *, qubo: bool = False) -> tuple[Any, dict[str, Any]]:
    from jaxmc.graphs.graph import Graph

    graph = Graph.from_file(path, qubo=qubo)
    return graph, {"graph": path, "sites": graph.n_sites, "bonds": len(graph.bonds)}


def lattice_name(config: dict[str, Any]) -> str:
    """The lattice that a command's settings describe, as people call it."""
    names = {n_sides: name for name, n_sides in _DIMENSIONS.items()} if config["lattice"] == "hypercubic" else {}
    return names.get(len(config["shape"].split("x")), config["lattice"])


def describe_system(config: dict[str, Any]) -> str:
    """In words, from the settings that `read_system` gave."""
    if "graph" in config:
        return f"{config['graph']} ({config['sites']:,} sites, {config['bonds']:,} bonds)"
    shape = config["shape"]
    if "x" in shape:
        name = f"the {config['boundary']} {shape} {lattice_name(config)} lattice"
    else:
        name = f"a ring of {shape}" if config["boundary"] == "periodic" else f"an open chain of {shape}"
    return f"{name}, J2 = {config['second_coupling']:g}" if config["second_coupling"] else name
