import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_within


@pytest.mark.parametrize(("value", "error"), [(1.0, np.inf), (1.0, np.nan), (1.0, 0.5), (1.05, 0.01), (np.nan, 0.01)])
def test_assert_within_refuses_a_wrong_value_and_an_inflated_error(value, error):
    assert_within(mc.Estimate(1.03, 0.01), 1.0)
    with pytest.raises(AssertionError):
        assert_within(mc.Estimate(value, error), 1.0)
