import numpy as np
import pytest

from jaxmc.stats.flags import Flag
from jaxmc.stats.weights import collapse_flag, fraction_kept


def test_the_fraction_kept_is_kishs_effective_size_over_the_count():
    weights = np.random.default_rng(0).lognormal(size=100)
    kish = weights.sum() ** 2 / (weights**2).sum()
    assert fraction_kept(weights.mean(), weights.var()) == pytest.approx(kish / 100)


def test_collapsed_and_undefined_weights_are_flagged():
    assert collapse_flag(np.array([1.0, 0.3, 0.2, np.nan])).tolist() == [0, 0, Flag.HEAVY_TAIL, Flag.HEAVY_TAIL]
    assert collapse_flag(0.3, least=0.5, flag=Flag.LIMIT_REACHED) == Flag.LIMIT_REACHED
