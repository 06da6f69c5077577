"""The time steps and the lengths of a diffusion run that names none."""

from typing import Any, NamedTuple

from jaxmc.vmc.molecules.nuclei import Nuclei

_SHORTEST = 0.005
# The bias of a step depends on its product with the squared charge, and grows as its square from about 0.2 on.
_SHORTEST_AT_UNIT_CHARGE = 0.04


class Plan(NamedTuple):
    time_steps: tuple[float, ...]
    n_steps: int = 4000
    n_warmup: int = 2000


def usual_plan(hamiltonian: Any) -> Plan:
    """For energies of order 1, or else for the innermost electrons of a molecule."""
    potential = getattr(hamiltonian, "potential", None)
    charge = max(potential.charges) if isinstance(potential, Nuclei) else 1
    shortest = min(_SHORTEST, float(f"{_SHORTEST_AT_UNIT_CHARGE / charge**2:.2g}"))
    plan = Plan((shortest, 2 * shortest, 4 * shortest))
    # The outer electrons speed up less than the inner ones, and so need more of the shorter steps.
    stretch = round((_SHORTEST / shortest) ** 0.5, 1)
    return plan._replace(n_steps=round(stretch * plan.n_steps), n_warmup=round(stretch * plan.n_warmup))
