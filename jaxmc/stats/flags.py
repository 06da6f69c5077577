"""The reasons not to trust an estimate, and what to change for each."""

import enum

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.tree import namespace


class Flag(enum.IntFlag):
    """One bit of `Estimate.flag_bits`. `Estimate.flags` and the output files use the names in lower case.

    >>> mc.Estimate(1.0, 0.1, flag_bits=mc.stats.Flag.HEAVY_TAIL.value).flags
    ('heavy_tail',)
    """

    NON_FINITE = 1
    NOT_EQUILIBRATED = 2
    CHAINS_DISAGREE = 4
    FEW_SAMPLES = 8
    HEAVY_TAIL = 16
    TOLERANCE_NOT_REACHED = 32
    STUCK = 64
    LIMIT_REACHED = 128
    LOW_PRECISION = 256
    STEP_BIAS = 512
    IMPROPER_TRIAL = 1024
    WORSE_THAN_START = 2048


ADVICE = {
    Flag.NON_FINITE: "some values were NaN or infinite; check the function and its parameters",
    Flag.NOT_EQUILIBRATED: "the chains still depend on their start; lengthen the warm-up",
    Flag.CHAINS_DISAGREE: "the chains stay in different regions; run longer, or use tempering or a better update",
    Flag.FEW_SAMPLES: "there are too few independent samples for an error bar; take more",
    Flag.HEAVY_TAIL: "a few samples dominate, so the variance may be infinite; use importance sampling",
    Flag.TOLERANCE_NOT_REACHED: "the run ended before the error was small enough; allow more samples",
    Flag.STUCK: "the chains did not move; check the start, the step size or the temperature",
    Flag.LIMIT_REACHED: "some samples were cut short by a limit; raise it",
    Flag.LOW_PRECISION: "the floats are too coarse for this; subtract large offsets, or switch on jax_enable_x64",
    Flag.STEP_BIAS: "the bias of the time step is larger than the error; take shorter steps",
    Flag.IMPROPER_TRIAL: "the trial function has a kink, does not vanish at a wall, or cannot be normalised",
    Flag.WORSE_THAN_START: "the optimisation ended above where it began; take shorter steps",
}


def flag_if(condition: ArrayLike, flag: Flag) -> jax.Array:
    """The flag's bit where `condition` holds, else 0."""
    return namespace(condition).where(condition, np.uint32(flag), np.uint32(0))
