import shutil
from pathlib import Path

import pandas as pd
import pytest

from jaxmc.cli.experiments import execution, grid
from jaxmc.cli.experiments.reading import read_toml
from jaxmc.engine.runtime.watch import lock
from tests.helpers import command

ROOT = Path(__file__).parents[2]
SETTINGS = 'model = "ising"\nshape = "4x4"\nchains = 64\nsweeps = 2e3\nwarmup = 200\n'


@pytest.fixture
def run(tmp_path):
    def run(text, *options, name="scan.toml"):
        (tmp_path / name).write_text(text)
        return command("run", tmp_path / name, *options)

    return run


@pytest.fixture
def calls(monkeypatch):
    made, call = [], execution._call
    monkeypatch.setattr(execution, "_call", lambda batch, *rest: made.append(batch.options) or call(batch, *rest))
    return made


def test_a_grid_is_batched_into_one_tidy_table_and_only_what_is_missing_runs(run, calls, tmp_path):
    assert run(SETTINGS + "temperature = 2.5\nfield = [0, 0.3]\nseed = [1, 2]").status == 0
    assert [options["field"] for options in calls] == ["0,0.3"] * 2
    first = pd.read_csv(tmp_path / "scan.csv")
    assert first[["seed", "field"]].to_numpy().tolist() == [[1, 0], [1, 0.3], [2, 0], [2, 0.3]]
    assert (abs(first["energy"] - [-1.379116, -1.799162] * 2) < 4 * first["energy_error"]).all()
    assert {"energy_flags", "sweeps", "versions_jax", "devices"} <= set(first)
    calls.clear()
    run(SETTINGS.replace("2e3", "2000") + "temperature = [3, 2.50]\nfield = [0.0, 0.3]\nseed = [1, 2]")
    assert [options["temperature"] for options in calls] == ["3"] * 2
    second = pd.read_csv(tmp_path / "scan.csv")
    pd.testing.assert_frame_equal(second[second["temperature"] == 2.5].reset_index(drop=True), first)
    assert [each.name for each in (tmp_path / "scan.csv.state").glob("*.ckpt*")] == []


def test_a_point_does_not_depend_on_its_neighbours(run):
    one, other = (
        run(SETTINGS + f"temperature = {t}", "--json", name=f"{t[0]}.toml").json for t in ([2.5, 3], [4, 2.5])
    )
    assert one["results"][0]["energy"] == other["results"][1]["energy"]


def test_a_failing_point_loses_no_other_and_is_tried_again(run, calls, tmp_path):
    outcome = run(SETTINGS + "temperature = [2.5, -1, 3]")
    assert outcome.status == 1
    assert "temperature is -1" in outcome.err
    table = pd.read_csv(tmp_path / "scan.csv")
    assert (table["energy"].notna().tolist(), table["failure"].notna().tolist()) == (
        [True, False, True],
        [False, True, False],
    )
    calls.clear()
    run(SETTINGS + "temperature = [2.5, -1, 3]")
    assert [options["temperature"] for options in calls] == ["-1"]


def test_vmc_points_match_the_closed_form(run):
    rows = run('model = "vmc"\nk = "0.5:2:4"\nchains = 1e3', "--json").json["results"]
    assert [row["k"] for row in rows] == [0.5, 1, 1.5, 2]
    for row in rows:
        assert abs(row["energy"]["value"] - row["k"] ** 2 - 1.5 / row["k"]) < 4 * row["energy"]["error"]


def test_a_dry_run_shows_work_and_memory_and_writes_nothing(run, tmp_path):
    (row,) = run(SETTINGS.replace("64", "1e6") + "temperature = [2, 3]", "--dry-run", "--json").json["results"]
    assert (row["points"], row["chain_steps"]) == (2, 2 * 10**6 * 2200)
    assert 0.01 < row["memory_gb"] < 1
    assert [each.name for each in tmp_path.iterdir()] == ["scan.toml"]


def test_the_example_expands_and_tempered_temperatures_stay_together():
    points = grid.expand(read_toml(ROOT / "scripts" / "examples" / "experiment.toml"))
    assert [len(batch.points) for batch in grid.gather(points)] == [8] * 4 + [3] * 2
    ladder = grid.expand({"model": "ising", "temperature": [2, 3], "tempering": True})
    assert [point["temperature"] for point in ladder] == ["2,3"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_file_is_read_as_people_save_it(tmp_path, encoding):
    (tmp_path / "x.toml").write_bytes(f"# Température\n{SETTINGS}".replace("\n", "\r\n").encode(encoding))
    assert read_toml(tmp_path / "x.toml") == {
        "model": "ising",
        "shape": "4x4",
        "chains": 64,
        "sweeps": 2000,
        "warmup": 200,
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SETTINGS + "temprature = 2", ["'temprature'", "mean 'temperature'"]),
        (SETTINGS + "sizes = 2", ["mean 'shape'"]),
        ('modle = "ising"', ["mean 'model'"]),
        ("chains = 4", ["model is missing"]),
        ("model = ising", ["line 1", "quotes"]),
        ('model = "ising"\nshape = [32, 32]', ["ambiguous", "32x32"]),
        (SETTINGS + 'tempering = "false"', ["true or false"]),
        (SETTINGS + "field = []", ["empty"]),
        (SETTINGS + 'out = "no/folder.csv"', ["cannot be written"]),
    ],
)
def test_mistakes_in_the_file_are_named(run, text, words):
    run(text).assert_refused(*words)


def test_a_foreign_table_and_a_running_experiment_are_left_alone(run, tmp_path):
    (tmp_path / "scan.csv").write_text("mine")
    run(SETTINGS).assert_refused("scan.csv", "move it")
    assert (tmp_path / "scan.csv").read_text() == "mine"
    (tmp_path / "busy.csv.state").mkdir()
    with lock(tmp_path / "busy.csv.state" / "points.json", "experiment"):
        run(SETTINGS, name="busy.toml").assert_refused("in use by another job")


def test_a_stored_version_1_experiment_is_not_run_again(run, calls, tmp_path):
    (tmp_path / "scan.csv.state").mkdir()
    shutil.copy(ROOT / "tests" / "data" / "v1-points.json", tmp_path / "scan.csv.state" / "points.json")
    (row,) = run(SETTINGS + "temperature = 2.5", "--json").json["results"]
    assert calls == []
    assert abs(row["energy"]["value"] + 1.379116) < 4 * row["energy"]["error"]
