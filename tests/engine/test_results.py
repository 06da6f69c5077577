import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.stats.table import tabulate
from tests.engine.models import run_well


def test_a_result_prints_its_lengths_and_its_estimates():
    run = run_well()
    assert repr(run).splitlines() == [
        "mcmc.Run: 200 steps after 200 of warm-up",
        f"  estimate    {run.estimates}",
        f"  acceptance  {float(run.acceptance):.4g}",
    ]
    assert repr(jax.eval_shape(lambda: run)) == "mcmc.Run(traced)"


def test_a_table_stays_short_and_its_names_stay_text():
    large = mc.Estimate(np.arange(600.0).reshape(20, 30), 0.5, flag_bits=mc.stats.Flag.STUCK.value)
    lines = tabulate({"z\x1b[31m": large, "layers": [mc.Estimate(1.0, 0.1)] * 100}).splitlines()
    assert lines[0].split() == [r"z\x1b[31m", "0.00(50)", "...", "599.00(50)", "shape", "(20,", "30)", "[stuck]"]
    assert lines[1].split() == ["layers.0", "1.00(10)"]
    assert lines[16:] == ["  and 85 more"]


@pytest.mark.parametrize("function", [np.mean, np.sum, np.nanmax, np.argmin, np.average, np.std])
def test_numpy_reductions_of_an_array_of_estimates_are_refused(function):
    with pytest.raises(TypeError, match=r"array of estimates.*\.value.*derive"):
        function(mc.Estimate(np.array([3.0, 1.0]), 0.1))


def test_numpy_still_holds_estimates_as_objects():
    one = mc.Estimate(3.0, 0.1)
    assert np.stack([one, one])[1] is one
    assert float(np.mean(one)) == 3
