"""What defines a lattice model."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxmc._core import checks


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A value on each site, and ``H = J Σ_bonds bond(a, b) + Σ_sites site(a) - B Σ_sites order(a)[0]``.

    Each function is written in JAX for one site or one bond. Random numbers come from `uniform`: ``uniform()`` is a
    number between 0 and 1, and ``uniform(n)`` a vector of them.

    Attributes:
        start: A site's value in the ordered state: an integer, a float or a small array. All values have its type.
        propose: ``propose(value, uniform)`` is a new value to try. It must offer b from a as often as a from b.
        bond: ``bond(a, b)`` is the energy of two neighbours, the same either way round. `inf` forbids a pair.
        site: ``site(a)`` is the energy of a site by itself. By default there is none.
        order: ``order(a)`` is a number or a vector whose mean over the sites is the magnetization; by default, `a`.
        reflect: For "wolff": ``reflect(value, uniform)`` is a symmetry of `bond` that is its own inverse.
        step: The longest step that makes sense. If it is given, ``propose(value, uniform, step)`` gets one, which the
            warm-up shortens until half of the moves are taken.

    >>> blume_capel = mc.lattice.Model(
    ...     start=1,
    ...     propose=lambda s, uniform: (s + jnp.where(uniform() < 0.5, 2, 3)) % 3 - 1,
    ...     bond=lambda a, b: -a * b,
    ...     site=lambda s: 0.5 * s**2,
    ... )
    >>> float(mc.lattice.energy(blume_capel, jnp.ones((4, 4), int)))
    -24.0
    """

    start: Any
    propose: Callable[..., Any]
    bond: Callable[[Any, Any], Any]
    site: Callable[[Any], Any] | None = None
    order: Callable[[Any], Any] | None = None
    reflect: Callable[..., Any] | None = None
    step: Any = None

    def __post_init__(self) -> None:
        checks.function("propose", self.propose, "lambda value, uniform: value + uniform() - 0.5")
        checks.function("bond", self.bond, "lambda a, b: -a * b")
        examples = {"site": "lambda a: a**2", "order": "lambda a: a", "reflect": "lambda a, uniform: -a"}
        for name, example in examples.items():
            if getattr(self, name) is not None:
                checks.function(name, getattr(self, name), example)
        if self.step is not None:
            checks.scalar("step", checks.real_array("step", self.step, checks.POSITIVE))
