"""Experiments on a user's own function."""

import csv
import json
import math
import sys
from xml.etree import ElementTree

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import jaxmc as mc
from jaxmc.cli.experiments import figure
from tests.helpers import command

HEADER = "import os, sys\nfrom pathlib import Path\nimport jax\nimport numpy as np\nimport jaxmc as mc\n"
WORDS = "def f(key, **settings): return {'word': int(np.asarray(jax.random.key_data(key))[1])}"


@pytest.fixture
def run(tmp_path):
    def run(code, settings, *options, name="scan"):
        (tmp_path / "well.py").write_text(HEADER + code)
        (tmp_path / f"{name}.toml").write_text(f'model = "well.py:f"\n{settings}')
        return command("run", tmp_path / f"{name}.toml", *options)

    return run


def column(outcome, name):
    return [row.get(name) for row in json.loads(outcome.out)["results"]]


def test_settings_arrive_as_toml_typed_them_and_are_not_run_twice(run):
    code = "def f(key, value, box):\n    box.append(0)\n    print('noise')\n    return {'got': repr((value, box))}"
    settings = 'value = [1, 1.0, true, "1", "a,b", "a:b:c", "0:1:2", inf, 2026-01-02, {t = "1:2:3"}]\nbox = [[4, 4]]'
    values = ["1", "1.0", "True", "'1'", "'a,b'", "'a:b:c'", "0.0", "inf", "datetime.date(2026, 1, 2)"]
    expected = [f"({value}, [4, 4, 0])" for value in [*values, "{'t': '1:2:3'}"]]
    assert column(run(code, settings, "--json"), "got") == expected
    assert "0 run, 10 already done" in run(code, settings).out


def test_a_key_follows_from_the_seed_and_the_settings_alone(run):
    whole = run(WORDS, "x = [1, 2, 3]\ny = 5\nseed = [0, 1]", "--json")
    words = column(whole, "word")
    assert len(set(words)) == 6
    assert words == [jax.random.key_data(mc.rng.key(seed)).tolist()[1] for seed in column(whole, "point_seed")]
    other = run(f"{WORDS}  # Edited.", "seed = 1\ny = 5\nx = [7, 3.0]", "--json", "--shard", "1/2", name="other")
    assert column(other, "word") == words[-1:]
    assert column(whole, "point_seed")[0] == 3280122993158606  # Stored tables depend on it.


def test_a_function_that_raises_or_exits_fails_only_its_point(run, tmp_path):
    code = """
def f(key, x):
    if x == 1:
        sys.exit(143)
    if x == 2:
        raise mc.engine.CheckpointError("red \\x1b[31m")
    return {3: None, 4: {"y": object()}, 5: {"y": np.zeros(10**6)}}.get(x, {"y": 1 / (x - 6)})
"""
    outcome = run(code, "x = [0, 1, 2, 3, 4, 5, 7]\n[[job]]\n[[job]]\nx = 6")
    assert outcome.status == 1
    assert "\x1b" not in outcome.out + outcome.err
    table = pd.read_csv(tmp_path / "scan.csv").set_index("x")
    assert table["y"].dropna().to_dict() == {0: pytest.approx(-1 / 6), 7: 1}
    reasons = ["sys.exit(143) (well.py, line 9)", "red", "returned None", "'y' holds", "1,000,000", "ZeroDivisionError"]
    assert all(reason in table["failure"][x] for x, reason in enumerate(reasons, 1))


@pytest.mark.parametrize(
    ("returned", "cells"),
    [
        ("2.5", [{"result": 2.5}]),
        ("mc.Estimate(1.0, 0.5)", [{"estimate": 1, "estimate_error": 0.5}]),
        ("{'e': mc.Estimate(np.array([1.0, 2]), 0.5)}", [{"e_0": 1, "e_1": 2, "e_1_error": 0.5}]),
        ("{'x': np.float32(x), 'a': {'b': np.int32(3)}}", [{"x": 0.123456789, "a_b": 3}]),
        ("{'x': 4, 'failure': 5, 'seed': 6}", [{"x": 0.123456789, "x_": 4, "failure_": 5, "seed": 0, "seed_": 6}]),
        ("[{'t': 0, 'y': 1}, {'t': 1, 'y': 2}]", [{"t": 0, "y": 1}, {"t": 1, "y": 2}]),
        (
            "mc.processes.Paths(np.array([1, 2]), mc.Estimate(np.array([3.0, 4]), 1.0), None, None)",
            [{"time": 1, "mean": 3}, {"time": 2, "mean": 4}],
        ),
    ],
)
def test_what_is_returned_becomes_rows(run, tmp_path, returned, cells):
    assert run(f"def f(key, x): return {returned}", "x = 0.123456789").status == 0
    table = pd.read_csv(tmp_path / "scan.csv")
    assert table[list(cells[0])].to_dict("records") == cells
    assert ("x_" in table) == ("x_" in cells[0])


@pytest.mark.parametrize(
    ("statement", "path"),
    [
        ("import depths as d", "depths.py"),
        ("from lab import d", "lab/d.py"),
        ("from kit import d", "kit/inner.py"),
        ("import importlib; d = importlib.import_module('depths')", "depths.py"),
    ],
)
def test_an_edit_to_a_local_module_runs_again_and_undoing_it_brings_the_rows_back(run, tmp_path, statement, path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit" / "__init__.py").write_text("from . import inner as d")
    is_lazy = "importlib" not in statement
    code = f"def f(key):\n    {statement}\n" if is_lazy else f"{statement}\ndef f(key):\n"
    code += "    return {'depth': d.DEPTH}"

    def run_at(depth):
        (tmp_path / path).write_text(f"DEPTH = {depth}")
        outcome = run(code, "")
        assert pd.read_csv(tmp_path / "scan.csv")["depth"].tolist() == [depth]
        return outcome

    assert "changed" not in run_at(1).err
    assert "has changed since 1 of these points ran" in run_at(22).err
    assert "0 run, 1 already done" in run_at(1).out
    copies = (tmp_path / "scan.csv.state" / "sources").glob(f"*/{path}")
    assert sorted(copy.read_text() for copy in copies) == ["DEPTH = 1", "DEPTH = 22"]
    assert not {"well", "depths", "lab", "kit"} & set(sys.modules)


def test_an_edit_during_a_run_does_not_reach_it(run, tmp_path):
    (tmp_path / "depths.py").write_text("DEPTH = 1")
    code = "def f(key):\n    Path(__file__).with_name('depths.py').write_text('DEPTH = 2')\n    import depths\n"
    assert column(run(code + "    return {'depth': depths.DEPTH}", "", "--json"), "depth") == [1]


def test_two_files_keep_their_own_helpers(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "helper.py").write_text(f"NAME = {name!r}")
        (tmp_path / name / "random.py").write_text("def f(key):\n    import helper\n    return {'name': helper.NAME}")
    (tmp_path / "scan.toml").write_text('model = ["a/random.py:f", "b/random.py:f"]')
    assert column(command("run --json", tmp_path / "scan.toml"), "name") == ["a", "b"]


def test_a_checkpoint_outlasts_a_stop_and_an_edit_and_goes_with_its_point(run, tmp_path):
    code = """
def f(key, checkpoint, checkpoint_every):
    if not checkpoint.exists():
        checkpoint.write_text(str(checkpoint_every))
        checkpoint.with_suffix(".more").touch()
        raise KeyboardInterrupt
    return {"saved": checkpoint.read_text()}
"""
    assert run(code, "", "--checkpoint-every", "5").status == 130
    assert run(code + "# Edited.", "", "--checkpoint-every", "6").status == 130
    assert column(run(code, "", "--json"), "saved") == ["5.0"]
    assert [path.read_text() for path in (tmp_path / "scan.csv.state").glob("*.ckpt/*.ckpt")] == ["6.0"]


def test_a_dry_run_calls_nothing_and_writes_nothing(run, tmp_path):
    outcome = run("def f(key, x): os.abort()", 'x = "0:1:30"', "--dry-run", "--json", "--shard", "1/3")
    assert outcome.json["results"] == [{"batch": "well.py:f", "points": 10}]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.toml", "well.py"]


@pytest.mark.parametrize(
    ("code", "settings", "words"),
    [
        ("def g(key): pass", "", ["no function 'f'", "defines g"]),
        ("def f(): pass", "", ["takes no key"]),
        ("def f(depth): pass", "depth = 2", ["the form (key, depth, ...)"]),
        ("def f(key, depth): pass", "", ["depth is missing"]),
        ("def f(key, depth=1): pass", "dept = 2", ["'dept'", "mean 'depth'"]),
        ("def f(key, **settings): pass", "checkpoint = 'x'", ["'checkpoint'", "another name"]),
        ("def f(key): pass", "seed = 0.5", ["seed is '0.5'"]),
        ("def f(key) pass", "", ["SyntaxError", "line 6"]),
        ("sys.exit(0)", "", ["sys.exit(0)", "line 6", "__main__"]),
        ("", "[[job]]\nmodel = 'absent.py:f'", ["absent.py", "cannot be read"]),
        ("", "[[job]]\nmodel = 'well.py'", ["'well.py'", "file.py:function"]),
    ],
)
def test_mistakes_are_named_before_anything_runs(run, tmp_path, code, settings, words):
    run(code, settings).assert_refused(*words)
    assert not (tmp_path / "scan.csv.state").exists()


def test_text_stays_text_in_the_table_and_the_figure(run, tmp_path):
    code = "def f(key, x, kind): return {'$a^$': x, '=name': '@sum'}"
    with mpl.rc_context({"svg.fonttype": "none"}):
        assert run(code, "x = [1, 2]\nkind = ['=1+1', '_$b_$']", "--plot", tmp_path / "scan.svg").status == 0
    first = next(csv.DictReader((tmp_path / "scan.csv").read_text().splitlines()))
    assert (first["kind"], first["'=name"]) == ("'=1+1", "'@sum")
    assert {"$a^$", "kind = _$b_$", "kind = =1+1"} <= set(ElementTree.parse(tmp_path / "scan.svg").getroot().itertext())


def test_any_name_can_be_a_column_of_an_archive(run, tmp_path):
    assert run("def f(key, file): return {'header': 7}", "file = 'a.txt'", "--out", tmp_path / "scan.npz").status == 0
    with np.load(tmp_path / "scan.npz") as archive:
        assert (archive["file"].tolist(), archive["header_"].tolist()) == (["a.txt"], [7])
        assert json.loads(str(archive["header"]))["config"]["experiment"] == "scan.toml"


def test_a_shard_of_one_point_says_which_it_ran(run):
    outcome = run("def f(key, x, y): return {'z': x * y}", "x = [1, 2]\ny = 3", "--shard", "1/2")
    assert outcome.out.split()[:4] == ["x", "z", "2", "6"]


def test_three_settings_become_an_axis_colours_and_panels():
    points = [{"model": "m.py:f", "a": a, "x": x, "b": b} for a in "pq" for x in (3, 1, 2, 4) for b in (1, 2, 3)]
    estimates = [
        {"value": each["x"] * each["b"], "error": 0.5, "flags": ["stuck"] * (each == points[0])} for each in points
    ]
    drawn, notes = figure.draw_table([(point, [point | {"y": y}]) for point, y in zip(points, estimates, strict=True)])
    assert notes == []
    assert [(axes.get_title(), axes.get_xlabel(), axes.get_ylabel()) for axes in drawn.axes] == [
        ("a = p", "x", "y"),
        ("a = q", "x", "y"),
    ]
    *curves, crosses = drawn.axes[0].lines
    np.testing.assert_array_equal([curve.get_ydata() for curve in curves], np.outer([1, 2, 3], [1, 2, 3, 4]))
    assert crosses.get_xydata().tolist() == [[3, 3]]
    assert drawn.axes[0].collections[1].get_segments()[0].tolist() == [[3, 2.5], [3, 3.5]]


@pytest.mark.release
def test_a_chain_that_is_terminated_stops_the_experiment_and_resumes_to_the_exact_answer(run, tmp_path):
    code = """
import signal
from unittest import mock
from jaxmc.engine.runtime.watch import Watch

def f(key, width, checkpoint):
    tick = Watch.tick
    def terminate(*arguments):
        if "STOP" in os.listdir(Path(__file__).parent):
            signal.raise_signal(signal.SIGTERM)
        tick(*arguments)
    kernel = mc.mcmc.random_walk(lambda x: -((x / width) ** 2) / 2)
    with mock.patch.object(Watch, "tick", terminate):
        return mc.mcmc.run(key, kernel, np.zeros(256, "f4"), observe=lambda x: {"size": abs(x)}, checkpoint=checkpoint)
"""
    (tmp_path / "STOP").touch()
    assert run(code, "width = [1.0, 2.0]").status == 143
    assert len(list((tmp_path / "scan.csv.state").glob("*.ckpt/run.ckpt"))) == 1
    (tmp_path / "STOP").unlink()
    sizes = column(run(code, "width = [1.0, 2.0]", "--json"), "size")
    assert sizes == column(run(code, "width = [1.0, 2.0]", "--json", name="unbroken"), "size")
    for width, size in zip([1, 2], sizes, strict=True):
        assert abs(size["value"] - width * math.sqrt(2 / math.pi)) < 4 * size["error"] < 0.03 * width
