import shutil
from pathlib import Path

import pandas as pd
import pytest

from jaxmc.cli.experiments import builtin, grid, plan
from jaxmc.cli.experiments.reading import read_toml
from jaxmc.engine.runtime.watch import Watch, lock
from tests.helpers import command

ROOT = Path(__file__).parents[2]
SETTINGS = 'model = "ising"\nshape = "4x4"\nchains = 64\nsweeps = 2e3\nwarmup = 200\n'


def expand(**table):
    return list(grid.expand(table, ROOT).points.values())


@pytest.fixture
def run(tmp_path):
    def run(text, *options, name="scan.toml"):
        (tmp_path / name).write_text(text)
        return command("run", tmp_path / name, *options)

    return run


@pytest.fixture
def calls(monkeypatch):
    made = []
    call = builtin.BuiltIn.run

    def record(model, batch, *rest):
        made.append(batch.options)
        return call(model, batch, *rest)

    monkeypatch.setattr(builtin.BuiltIn, "run", record)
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
    points = expand(**read_toml(ROOT / "scripts" / "examples" / "experiment.toml"))
    assert [len(batch.points) for batch in builtin.gather(points)] == [8] * 4 + [3] * 2
    ladder = expand(model="ising", temperature=[2, 3], tempering=True, seed=[0, 0])
    assert [point["temperature"] for point in ladder] == ["2,3"]


def test_a_file_takes_what_the_command_line_takes(run):
    points = expand(model="Ising", shape="32,32", temperature="0.9Tc:Tc:3")
    assert [(point["model"], point["temperature"]) for point in points] == [
        ("ising", each) for each in ("0.9Tc", "0.95Tc", "1Tc")
    ]
    assert "shape" not in points[0]  # It is the default, 32x32.
    with pytest.warns(UserWarning, match="rings"):
        assert [point["shape"] for point in expand(model="ising", shape="20,40", temperature=2)] == ["20", "40"]
    rows = run(SETTINGS + "beta = [0.4, 0.25]", "--json").json["results"]
    assert [(row["beta"], row["temperature"]) for row in rows] == [(0.4, 2.5), (0.25, 4)]


def test_too_large_a_grid_is_refused_before_any_point_is_made(run, monkeypatch):
    monkeypatch.setattr(builtin.BuiltIn, "point", None)
    outcome = run(SETTINGS + 'temperature = "1:3:1000"\nfield = "0:1:100"\nseed = "1:100:100"', "--dry-run")
    outcome.assert_refused("10,000,000 points", "200,000", "1,000 of temperature")


def test_a_dry_run_sizes_one_seed_of_a_few_kinds_of_batch(run, calls, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_SIZED", 2)
    outcome = run(SETTINGS + 'temperature = 2.5\ncoupling = [1, 2, 3]\nseed = "1:50:50"', "--dry-run")
    assert [options.get("coupling") for options in calls] == [None, "3"]
    assert "150 of 150 points" in outcome.out
    assert "Only 2 of 3 kinds" in outcome.out


def test_a_scan_resumes_from_its_checkpoint_under_other_shards_and_more_values(run, calls, monkeypatch, tmp_path):
    def save_and_stop(watch, done, total, snapshot):
        watch.save(snapshot)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Watch, "tick", save_and_stop)
        assert run(SETTINGS + "temperature = [2.5, 3, 3.5, 4]", "--shard", "0/2").status == 130
    assert len(list((tmp_path / "scan.csv.state").glob("*.ckpt"))) == 1
    assert run(SETTINGS + "temperature = [2.5, 3, 3.5, 4, 5]", "--shard", "1/3").status == 0
    assert run(SETTINGS + "temperature = [2.5, 3, 3.5, 4, 5]").status == 0
    assert [options["temperature"] for options in calls] == ["2.5,4", "3", "2.5,4", "3.5,5"]
    assert pd.read_csv(tmp_path / "scan.csv")["temperature"].tolist() == [2.5, 3, 3.5, 4, 5]
    assert list((tmp_path / "scan.csv.state").glob("*.ckpt*")) == []


def test_a_batch_that_is_too_large_is_halved_and_each_row_stays_with_its_point(run, monkeypatch):
    sizes = []

    def scan(model, batch, checkpoint, every):
        fields, temperatures = (batch.options[axis].split(",") for axis in ("field", "temperature"))
        if len(batch.points) > 40:
            raise ValueError("no room")
        sizes.append(len(batch.points))
        return [{"at": [float(field), float(each)]} for field in fields for each in temperatures]

    monkeypatch.setattr(builtin.BuiltIn, "run", scan)
    rows = run(SETTINGS + 'temperature = "1:45:45"\nfield = [0, 1, 2]', "--json").json["results"]
    assert [row["at"] for row in rows] == [[field, each] for field in range(3) for each in range(1, 46)]
    assert len(sizes) <= 8


def test_an_edited_graph_is_another_point_and_a_moved_one_is_not(tmp_path):
    def points(folder, bonds):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "bonds.txt").write_text(bonds)
        return list(grid.expand({"model": "anneal", "graph": "bonds.txt"}, tmp_path / folder).points)

    assert points("first", "0 1\n1 2\n") == points("moved", "0 1\n1 2\n") != points("edited", "0 1\n0 2\n")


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
        (SETTINGS + "beta = 1\ntemperature = 1", ["beta and temperature"]),
        ('model = "helium"', ["'helium'", "file.py:function", '"system"']),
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
