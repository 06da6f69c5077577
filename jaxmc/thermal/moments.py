"""The observables as averages over weighted states, for enumeration and for reweighting."""

from collections.abc import Callable
from typing import Any


def thermodynamics(
    average: Callable[[Any], Any], energy: Any, magnetization: Any, temperature: float, n_sites: int, size: Any = None
) -> dict[str, Any]:
    """From the energy and magnetization per spin of each state, and a function that averages over the states.

    If the magnetization is one component of a vector, `size` is that vector's length.
    """
    size = abs(magnetization) if size is None else size

    def response(values: Any) -> Any:
        deviations = values - average(values).mean()
        variance = average(deviations**2) - average(deviations) ** 2
        return n_sites * variance / temperature

    squares = size**2
    return {
        "energy": average(energy),
        "magnetization": average(magnetization),
        "abs_magnetization": average(size),
        "specific_heat": response(energy) / temperature,
        "susceptibility": response(magnetization),
        "abs_susceptibility": response(size),
        "binder": 1 - average(squares**2) / (3 * average(squares) ** 2),
    }
