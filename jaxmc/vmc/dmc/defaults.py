"""The time steps and the lengths of a diffusion run that names none."""

from typing import Any, NamedTuple

from jaxmc.vmc.molecules.nuclei import Nuclei

# The bias of a step depends on its product with the squared charge, and grows as its square from about 0.2 on.
_SHORTEST_AT_UNIT_CHARGE = 0.04


class _DefaultSteps(tuple[float, ...]):
    """Its type tells it from the same steps if a caller gives them."""


class _DefaultCount(int):
    """Likewise."""


class Plan(NamedTuple):
    time_steps: Any
    n_steps: int
    n_warmup: int


USUAL = Plan(_DefaultSteps((0.005, 0.01, 0.02)), _DefaultCount(4000), _DefaultCount(2000))


def fit_plan(hamiltonian: Any, asked: Plan = USUAL) -> Plan:
    """With its defaults, which suit energies of order 1, fitted to the innermost electrons of a molecule."""
    potential = getattr(hamiltonian, "potential", None)
    if not isinstance(potential, Nuclei) or not isinstance(asked.time_steps, _DefaultSteps):
        return asked
    usual_shortest = USUAL.time_steps[0]
    shortest = min(usual_shortest, float(f"{_SHORTEST_AT_UNIT_CHARGE / max(potential.charges) ** 2:.2g}"))
    # The outer electrons speed up less than the inner ones, and so need more of the shorter steps.
    stretch = round((usual_shortest / shortest) ** 0.5, 1)

    def stretched(count: int) -> int:
        return round(stretch * count) if isinstance(count, _DefaultCount) else count

    return Plan((shortest, 2 * shortest, 4 * shortest), stretched(asked.n_steps), stretched(asked.n_warmup))
