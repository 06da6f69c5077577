import csv

import matplotlib.pyplot as plt
import pytest

from tests.helpers import command

ESTIMATES = ("energy", "magnetization", "abs_magnetization", "specific_heat", "susceptibility", "abs_susceptibility")


def test_the_default_scan_is_quiet_and_agrees_with_the_exact_values_beside_it(tmp_path):
    outcome = command("ising --out", tmp_path / "scan.csv", "--plot", tmp_path / "scan.png")
    assert (outcome.status, outcome.err) == (0, "")
    header, *lines, caption = outcome.out.splitlines()
    assert "32x32 square" in caption
    assert header.split()[:5] == ["temperature", "energy", "exact", "specific_heat", "exact"]
    assert "*" not in outcome.out
    assert lines[5].split()[0:3:2] == ["2", "-1.745565"]
    rows = list(csv.DictReader((tmp_path / "scan.csv").read_text().splitlines()))
    assert len(rows) == len(lines) == 21
    for row in rows:
        for name in ("energy", "specific_heat"):
            assert abs(float(row[name]) - float(row[f"exact_{name}"])) < 4 * float(row[f"{name}_error"])
    assert plt.imread(tmp_path / "scan.png").std() > 0.05


def test_json_has_a_row_for_each_field_and_temperature_with_swap_rates_and_correlations():
    options = "--shape 3x3 --lattice triangular --temperature 3,4 --field 0,0.5 --chains 64 --tempering --correlations"
    document = command(f"ising {options} --warmup auto --json").json
    rows = document["results"]
    assert [(row["field"], row["temperature"]) for row in rows] == [(0, 3), (0, 4), (0.5, 3), (0.5, 4)]
    assert ["swap_rate" in row for row in rows] == [True, False, True, False]
    assert document["config"]["warmup"] == "auto"
    assert document["taken"]["warmup"] >= 128
    for row in rows:
        for name in (*ESTIMATES, "binder"):
            assert abs(row[name]["value"] - row["exact"][name]) < 4 * row[name]["error"], name
        bond = -(row["exact"]["energy"] + row["field"] * row["exact"]["magnetization"]) / 3
        assert abs(row["correlation"]["1"]["value"] - bond) < 4 * row["correlation"]["1"]["error"]


def test_a_flagged_result_is_printed_with_a_warning():
    outcome = command("ising --sweeps 40 --warmup 0 --start hot")
    assert outcome.status == 0
    assert "not_equilibrated" in outcome.out
    assert "lengthen the warm-up" in outcome.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--temperature -1", ["--temperature", "-1", "above 0"]),
        ("--temperature nan", ["--temperature", "nan"]),
        ("--chains 0", ["--chains", "0"]),
        ("--shape 8x1", ["--shape", "8x1", "at least 2"]),
        ("--shape 4096x4096 --chains 1e8", ["--chains", "GB"]),
        ("--lattice kagome", ["--lattice", "kagome", "honeycomb"]),
        ("--boundary free", ["--boundary", "open"]),
        ("--update gibbs", ["--update", "heat-bath"]),
        ("--start warm", ["--start", "cold"]),
        ("--sweeps 5 --measure-every 10", ["--sweeps", "5", "10"]),
        ("--temperature 2 --tempering", ["--temperature", "at least two"]),
        ("--disorder uniform", ["--disorder", "gaussian"]),
    ],
)
def test_bad_options_are_refused(options, words):
    command(f"ising {options}").assert_refused(*words)


def test_a_graph_from_a_file_agrees_with_its_enumeration(tmp_path):
    path = tmp_path / "graph.csv"
    path.write_text("source,target,weight\na,b,1\nb,c,-0.5\nc,a,2\nc,d,1\n")
    document = command("ising --temperature 2,3 --json --graph", path, "--plot", tmp_path / "scan.png").json
    assert (document["config"]["sites"], document["config"]["bonds"]) == (4, 4)
    for row in document["results"]:
        assert abs(row["energy"]["value"] - row["exact"]["energy"]) < 4 * row["energy"]["error"] < 0.02
    command("ising --shape 4x4 --graph", path).assert_refused("--shape", "--graph")
    command("ising --graph", tmp_path / "none").assert_refused("none", "cannot be read")
