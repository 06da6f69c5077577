import csv

import matplotlib.pyplot as plt
import pytest

import jaxmc as mc
from tests.helpers import command

pytestmark = pytest.mark.runs_long
PETERSEN = [pair for i in range(5) for pair in ((i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5))]


@pytest.fixture
def petersen(tmp_path):
    path = tmp_path / "petersen, 1.txt"
    path.write_text("10 15\n" + "".join(f"{i + 1} {j + 1} 1\n" for i, j in PETERSEN))
    return path


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_row_has_the_energy_and_the_cut_as_plain_numbers(petersen, tmp_path):
    document = command("anneal --max-cut --json", petersen, "--plot", tmp_path / "run.png").json
    (row,) = document["results"]
    assert (row["energy"], row["cut"], row["found"]) == (-9, 12, 256)
    sides = document["solution"]
    assert sum(sides[str(i + 1)] != sides[str(j + 1)] for i, j in PETERSEN) == 12
    assert row["solution"] == list(sides.values())
    assert plt.imread(tmp_path / "run.png").std() > 0.05
    assert command("anneal --json", petersen).json["results"][0]["energy"] == -15


def test_a_qubo_is_solved_in_its_own_names_which_stay_text(tmp_path):
    path = tmp_path / "qubo.csv"
    path.write_text("=a,=a,-1\n\x1b[1mb,\x1b[1mb,-2\n=a,\x1b[1mb,4\n")
    outcome = command("anneal --qubo", path, "--solution", tmp_path / "best.csv")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out.splitlines()[1].split() == ["-2", "256"]
    assert r"=a=0 \x1b[1mb=1" in outcome.out
    assert [(row["site"], row["value"]) for row in read_csv(tmp_path / "best.csv")] == [("'=a", "0"), ("\x1b[1mb", "1")]


def test_resampling_gives_a_row_for_each_temperature(tmp_path):
    options = "--shape 32x32 --temperature 9:5:3,4 --resample --chains 8192 --sweeps 100"
    outcome = command(f"anneal {options} --out", tmp_path / "z.csv", "--plot", tmp_path / "z.png")
    assert (outcome.status, outcome.err) == (0, "")
    assert {"log_z", "entropy", "families"} < set(outcome.out.splitlines()[0].split())
    rows = read_csv(tmp_path / "z.csv")
    assert [float(row["temperature"]) for row in rows] == [9, 7, 5, 4]
    for row in rows:
        exact = mc.ising.exact.partition((32, 32), float(row["temperature"]))["log_z"]
        assert abs(float(row["log_z"]) - exact) < 4 * float(row["log_z_error"]) < 0.2


def test_an_experiment_finds_its_graph_beside_it_and_keeps_a_schedule_whole(petersen, tmp_path):
    path = tmp_path / "cuts.toml"
    path.write_text(
        f'model = "anneal"\ngraph = "{petersen.name}"\nmax_cut = true\nseed = [0, 1]\ntemperature = ["2:1:5", 0.1]\n'
    )
    assert [row["chain_steps"] for row in command("run --dry-run --json", path).json["results"]] == [256 * 2004] * 2
    assert command("run", path).status == 0
    assert [(row["seed"], row["cut"]) for row in read_csv(tmp_path / "cuts.csv")] == [("0", "12.0"), ("1", "12.0")]
    assert "0 run, 2 already done" in command("run", path).out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--shape 4x4", ["either", "FILE"]),
        ("--boundary open", ["--boundary", "FILE"]),
        ("--temperature 2,-1", ["--temperature", "-1"]),
        ("--populations 4", ["--populations", "resampling"]),
        ("--max-cut --field 1", ["--max-cut", "fields"]),
        ("--temperature 1,2 --points 9", ["--points", "9"]),
        ("--solution best.txt", ["--solution", ".csv"]),
        ("--rtol 0.1", ["--rtol"]),
    ],
)
def test_bad_options_are_refused(petersen, options, words):
    command(f"anneal {options}", petersen).assert_refused(*words)


def test_a_bad_file_is_refused_with_its_line_and_a_good_one_is_not_overwritten(tmp_path):
    path = tmp_path / "graph.csv"
    path.write_text("1,2,1\n2,3,heavy\n3,4,1\n")
    command("anneal", path).assert_refused("graph.csv, line 2", "'heavy'")
    command("anneal", path, "--out", path).assert_refused("--out", "FILE")
