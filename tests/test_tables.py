"""Results as data frames. The tests of each package check the table of a run that they make anyway."""

import csv
import io
import sys
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes

import jaxmc as mc
from jaxmc._core.points import Tabular
from jaxmc._core.tables import plain_rows
from jaxmc.cli.files import write_results
from jaxmc.cli.report import to_plain
from jaxmc.engine.chains.result import ChainResult
from tests.engine.models import run_well
from tests.helpers import table_of
from tests.test_public_api import public_objects

# Inputs, states and accumulators, and a verdict that is one truth value. Any other class must have a table.
NOT_RESULTS = {
    *("ChainOptions", "RunOptions", "WalkOptions", "Flag", "Moments", "HullDobell"),
    *("Graph", "Lattice", "Model", "Hamiltonian", "System", "SlaterJastrow"),
    *("Kernel", "State", "Info", "Lcg", "Wide", "Sobol", "Halton", "AliasTable", "TowerTable"),
}
FLAGS = mc.stats.Flag.STUCK | mc.stats.Flag.FEW_SAMPLES


def public_classes():
    """Those with a public name, and those that a public function returns."""
    for _, found in public_objects():
        cls = found if isinstance(found, type) else getattr(found, "__annotations__", {}).get("return")
        for each in (cls, *typing.get_args(cls)):
            if isinstance(each, type) and each.__module__.startswith("jaxmc") and not issubclass(each, Exception):
                yield each


def test_every_result_has_a_table_and_every_chain_result_with_samples_has_arviz():
    classes = set(public_classes())
    tabulated = {cls for cls in classes if issubclass(cls, Tabular) and cls._points is not Tabular._points}
    assert {cls.__name__ for cls in classes - tabulated} <= NOT_RESULTS
    sampled = [cls for cls in classes if issubclass(cls, ChainResult) and "samples" in cls.__dataclass_fields__]
    assert len(sampled) >= 5
    assert [cls for cls in sampled if not {"to_arviz", "_series", "_labels"} <= set(dir(cls))] == []


@given(array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3))
def test_an_estimate_has_a_row_for_each_element(shape):
    values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    table = table_of(mc.Estimate(values, 0.1, flag_bits=np.where(values == 1, FLAGS.value, 0)))
    assert list(table) == ["estimate", "estimate_error", "estimate_flags"]
    assert table.estimate.tolist() == list(range(values.size))
    assert (table.estimate_error == 0.1).all()
    assert table.estimate_flags.tolist() == ["few_samples stuck" * (row == 1) for row in range(values.size)]


def test_the_frame_is_the_csv_that_its_rows_make(tmp_path):
    pairs = mc.Estimate(jnp.array([[0.1, 0.2], [0.3, jnp.nan]]), 0.01, flag_bits=np.array([[0, 0], [0, FLAGS]]))
    result = {"side": 8, "name": ["a", "b"], "pair": pairs, "exact": {"x": np.float32([2.3, 2.4])}, "none": None}
    write_results(tmp_path / "rows.csv", to_plain({"config": {}, "results": plain_rows(result)}))
    text = (tmp_path / "rows.csv").read_text()
    frame = mc.stats.to_pandas(result)
    assert next(csv.reader(io.StringIO(text))) == list(frame)
    assert list(frame)[:5] == ["side", "name", "pair_0", "pair_0_error", "pair_0_flags"]
    flags = ["pair_0_flags", "pair_1_flags"]
    read = pd.read_csv(io.StringIO(text), dtype=dict.fromkeys(flags, str)).fillna(dict.fromkeys(flags, ""))
    pd.testing.assert_frame_equal(frame, read, check_exact=True)
    assert frame.exact_x.tolist() == [2.3, 2.4]


def test_names_that_clash_lose_nothing_and_complex_numbers_have_two_parts():
    (row,) = mc.stats.to_pandas({"x_error": 7, "x": mc.Estimate(1.0, 0.5), "z": 2 + 3j}).to_dict("records")
    assert row == {"x_error": 7, "x_": 1, "x__error": 0.5, "x__flags": "", "z_real": 2, "z_imag": 3}


def test_a_list_of_results_is_a_column_and_arrays_of_unlike_lengths_share_one_row():
    run = run_well()
    table = table_of({"k": [1, 2], "run": [run, run]})
    assert table.run_estimate.tolist() == [table_of(run).estimate[0]] * 2
    assert list(mc.stats.to_pandas({"a": np.zeros(1), "b": np.zeros(2)})) == ["a_0", "b_0", "b_1"]
    with pytest.raises(ValueError, match="'e' is a list of unlike things"):
        mc.stats.to_pandas({"e": [mc.Estimate(1.0, 0.1), 2.0]})


def test_the_tests_of_a_generator_and_a_lab_have_a_row_each():
    tests = table_of(mc.rng.examine(np.arange(3000) * 7 % 1000, modulus=1000), text=["test"]).set_index("test")
    assert (tests.statistic["low_bit_period"], tests.passed["low_bit_period"]) == (2, False)
    sheet = mc.labs.Sheet().fill(lambda sheet: sheet.record(["a", "b"], mc.Estimate(np.array([1.0, 4.0]), 0.5), 2))
    assert table_of(sheet, text=["quantity"]).errors_off.tolist() == [-2, 4]


def test_a_missing_package_a_traced_result_and_a_run_without_samples_name_their_fix(monkeypatch):
    with pytest.raises(TypeError, match="traced; return it from jit"):
        jax.eval_shape(lambda x: mc.Estimate(x, 0.1).to_pandas(), 1.0)
    with pytest.raises(ValueError, match="kept no samples; pass thin=1"):
        run_well().to_arviz()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="to_pandas needs pandas; run `pip install pandas`"):
        mc.Estimate(1.0, 0.1).to_pandas()
