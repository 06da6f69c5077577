"""Sources of random bits."""

from jaxmc.rng.congruential import Lcg, PeriodWarning, lcg
from jaxmc.rng.halton import halton
from jaxmc.rng.historic import middle_square, ran2, schrage
from jaxmc.rng.limbs import Wide
from jaxmc.rng.periods import cycles, hull_dobell
from jaxmc.rng.quality import examine
from jaxmc.rng.sobol import sobol
from jaxmc.rng.stream import key

__all__ = [
    "Lcg",
    "PeriodWarning",
    "Wide",
    "cycles",
    "examine",
    "halton",
    "hull_dobell",
    "key",
    "lcg",
    "middle_square",
    "ran2",
    "schrage",
    "sobol",
]
