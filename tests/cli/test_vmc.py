import csv

import pytest

import jaxmc as mc
from tests.helpers import assert_within, command

SMALL = "vmc linear-well --chains 1024"


def estimate(plain):
    assert plain["flags"] == []
    return mc.Estimate(plain["value"], plain["error"])


def test_a_row_for_each_k_whatever_the_others():
    first, second = (command(f"{SMALL} --k {ks} --json").json["results"] for ks in ("0.5,1", "1,2"))
    assert first[1] == second[0]
    assert_within(estimate(first[0]["energy"]), 3.25, most_error=0.03)
    assert_within(estimate(first[0]["gradient"]), -5)
    assert (first[0]["k"], first[0]["exact"], round(first[0]["acceptance"], 1)) == (0.5, {"energy": 3.25}, 0.5)


@pytest.mark.parametrize("mode", ["--k 0.8,1", "--k 0.8,1 --correlated", "--optimize"])
def test_table_and_plot(tmp_path, mode):
    outcome = command(f"{SMALL} {mode} --plot", tmp_path / "figure.svg")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out.split()[:3] == ["k", "energy", "exact"]
    assert "ground state" in (tmp_path / "figure.svg").read_text()


def test_optimize_starts_from_each_k_and_resumes(tmp_path):
    line = f"{SMALL} --k 0.5,2 --optimize --json --checkpoint"
    rows = command(line, tmp_path / "c").json
    again = command(line, tmp_path / "c", "--plot", tmp_path / "figure.svg").json
    assert "from k = 0.5" in (tmp_path / "figure.svg").read_text()
    assert rows["results"] == again["results"]
    assert [row["start"] for row in rows["results"]] == [{"k": 0.5}, {"k": 2}]
    assert [row["k"] for row in rows["results"]] == pytest.approx([0.9086] * 2, abs=0.008)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("linear-well --k 1,0", ("--k", "0.0", "above 0")),
        ("linear-well --k nan", ("--k", "nan")),
        ("linear-well --chains 0", ("--chains", "'0'")),
        ("linear-well --chains 1e12", ("--chains", "GB")),
        ("helium --k 1", ("--k", "--z")),
        ("lithium --z 2", ("--z", "slater-jastrow", "--optimize")),
        ("lithium --correlated", ("--correlated", "no parameter")),
        ("helum", ("SYSTEM", "did you mean 'helium'")),
        ("helium --trial gaussian", ("--trial", "jastrow")),
        ("--chains 1024 --proposal cauchy", ("--proposal", "langevin")),
        ("--optimize --correlated", ("--correlated", "--optimize")),
        ("--chains 1024 --optimize --learning-rate -1", ("--learning-rate", "above 0")),
    ],
)
def test_bad_input_gets_one_line(arguments, words):
    command(f"vmc {arguments}").assert_refused(*words)


@pytest.mark.release
def test_parameters_that_are_arrays_reach_the_files_and_not_the_table(tmp_path):
    line = "vmc helium --trial slater-jastrow --chains 1024 --out"
    outcome = command(line, tmp_path / "table.csv", "--plot", tmp_path / "figure.svg")
    assert (outcome.status, outcome.out.split()[:3]) == (0, ["energy", "variance", "acceptance"])
    assert "set of parameters" in (tmp_path / "figure.svg").read_text()
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert row["params_two_body"] == "0.0 0.0 0.0"
    # The cusp alone gains much of the correlation energy, which lies between these two.
    assert -2.9037 < float(row["energy"]) < -2.8617 - 4 * float(row["energy_error"])
