"""Every lab, run small: its numbers, its flags and its figure."""

import ast
import importlib
import pkgutil
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from jaxmc import labs

NAMES = list(labs.titles())
MISTAKES = {"anharmonic": 1, "plateaus": 1, "metropolis": 2, "hastings": 2, "checkerboard": 2}
DOCS = Path(__file__).parents[2] / "docs"


def is_close(row):
    """Within 4.4 errors, or more for an error with few degrees of freedom: 1 in 100,000 rows fails by chance."""
    if row.deviation is None:
        return row.estimate.value == pytest.approx(row.exact, rel=1e-12)
    return abs(row.deviation) < stats.t.isf(5e-6, float(row.estimate.dof))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.release
def test_a_lab_finds_its_exact_values_and_labels_its_figure(name):
    with warnings.catch_warnings():
        if name in MISTAKES:
            warnings.simplefilter("ignore", mc.stats.DoubtfulResultWarning)
        sheet = labs.run(name, quick=True)
    sound = [row for row in sheet.rows if not row.misleading and row.exact is not None]
    assert len(sound) >= 2
    assert [row for row in sound if not is_close(row) or set(row.estimate.flags) - {"limit_reached"}] == []
    # The mistakes are the negative controls.
    mistakes = [row for row in sheet.rows if row.misleading]
    assert len(mistakes) == MISTAKES.get(name, 0)
    assert [row for row in mistakes if is_close(row) and not row.estimate.flags] == []
    assert sheet.notes
    assert all(axes.get_xlabel() and axes.get_ylabel() and axes.has_data() for axes in sheet.figure.axes)
    assert any(axes.containers for axes in sheet.figure.axes), "no error bars"


@pytest.mark.parametrize("name", NAMES)
def test_a_lab_is_short_and_uses_only_public_names(name):
    text = labs.source(name)
    assert len(text.splitlines()) < 90
    imported = {node.module for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)}
    assert {module for module in imported if module.startswith("jaxmc")} == {"jaxmc.labs"}
    for first, second in re.findall(r"\bmc\.(\w+)(?:\.(\w+))?", text):
        assert first in mc.__all__
        assert not second or second in getattr(getattr(mc, first), "__all__", [second])


def test_every_file_is_listed_and_in_the_gallery():
    modules = [module.name for module in pkgutil.iter_modules(labs.__path__) if not module.name.startswith("_")]
    assert sorted(name.replace("-", "_") for name in NAMES) == sorted(modules)
    assert re.findall(r"\(figures/lab-(.+)\.png\)", (DOCS / "labs.md").read_text()) == NAMES
    assert {path.stem for path in DOCS.glob("figures/lab-*.png")} == {f"lab-{name}" for name in NAMES}


def test_the_exact_values_that_labs_compute_match_published_ones():
    cone, birthday, anharmonic = (
        importlib.import_module(f"jaxmc.labs.{n}") for n in ("cone", "birthday", "anharmonic")
    )
    found = cone.exact(0), birthday.exact(25), anharmonic.moment(2) / anharmonic.moment(0)
    assert found == pytest.approx((7.682794, 0.568700, 0.467920), abs=1e-6)


def test_a_histogram_tells_a_wrong_density_from_the_right_one():
    sheet, samples = labs.Sheet(), np.random.default_rng(0).normal(size=50_000)
    for scale, axes in zip((1.0, 1.05), sheet.panels(1, 2), strict=True):
        sheet.histogram(axes, "normal", samples, np.linspace(-6, 6, 41), stats.norm(scale=scale).pdf)
    assert [is_close(row) for row in sheet.rows] == [True, False]


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=20))
def test_a_running_average_agrees_with_scipy(samples):
    running = labs.average(samples, first=[2, len(samples)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy remarks on nearly equal numbers.
        expected = [np.mean(samples[:2]), np.mean(samples)], [stats.sem(samples[:2]), stats.sem(samples)]
    np.testing.assert_allclose([running.value, running.error], expected, atol=1e-9)
    with pytest.raises(ValueError, match="first is"):
        labs.average(samples, first=[len(samples) + 1])
