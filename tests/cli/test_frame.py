import csv
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc.cli import files, parsing
from jaxmc.cli.report import to_plain
from jaxmc.cli.table import format_table
from tests.helpers import command

SMALL = "ising --shape 4x4 --temperature 2.5,3 --chains 64 --sweeps 2000 --warmup 200"
DATA = Path(__file__).parents[1] / "data"


@given(st.integers(1, 10**30))
def test_counts_are_exact_however_they_are_typed(n):
    assert {parsing.count("--n", text) for text in (str(n), f"{n:_}", f"{n}e0", f"{n}.0")} == {n}


def test_lists_and_shapes():
    assert parsing.numbers("--t", "1.5:3.5:21")[3::7] == [1.8, 2.5, 3.2]
    assert parsing.numbers("--t", "1, -2e-1") == [1, -0.2]
    assert (parsing.shape("--s", "4X6x2"), parsing.shape("--s", "20")) == ((4, 6, 2), (20,))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("ising --chains 1.5", ["--chains", "'1.5'", "whole number"]),
        ("ising --temperature 1:2", ["--temperature", "start:stop:count"]),
        ("ising --shape 4by4", ["--shape", "32x32"]),
        ("ising --seed 1e30", ["--seed", "64 bits"]),
        ("ising --atol -1", ["--atol", "-1"]),
        ("ising --chain 4", ["--chain", "--chains"]),
        ("ising --out result.xlsx", ["--out", ".csv"]),
        ("ising --sweeps 1e12 --out no/such/folder.csv", ["--out", "cannot be written"]),
        ("ising --sweeps 1e12 --checkpoint no/such/folder", ["--checkpoint", "cannot be written"]),
        ("ising --processes 2", ["--coordinator", "missing"]),
        ("isnig", ["isnig"]),
    ],
)
def test_bad_input_gets_one_line_before_any_work(arguments, words):
    command(arguments).assert_refused(*words)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine with no GPU")
def test_a_missing_gpu_is_an_error():
    command("ising --device gpu").assert_refused("--device", "gpu", "cpu")


def test_info_names_versions_and_devices():
    info = command("info --json").json
    assert (info["versions"]["jax"], len(info["devices"])) == (jax.__version__, jax.device_count())
    assert mc.__version__ in command("info").out


def test_every_format_holds_the_printed_result(tmp_path):
    for suffix in files.RESULT_SUFFIXES:
        printed = command(SMALL, "--json", "--out", tmp_path / f"result{suffix}").json
    energies = [row["energy"]["value"] for row in printed["results"]]
    assert json.loads((tmp_path / "result.json").read_text())["results"] == printed["results"]
    table = pd.read_csv(tmp_path / "result.csv")
    assert (table["energy"].tolist(), table["temperature"].tolist()) == (pytest.approx(energies), [2.5, 3])
    with np.load(tmp_path / "result.npz", allow_pickle=False) as archive:
        assert archive["energy"].tolist() == energies
        assert json.loads(str(archive["header"]))["config"] == printed["config"]
    assert min(printed["timing"]["compile_seconds"], printed["timing"]["run_seconds"]) >= 0


def test_every_field_of_a_stored_version_1_result_is_still_written():
    def fields(node):
        return {
            (key, *rest) for key, item in node.items() for rest in (fields(item) if isinstance(item, dict) else [()])
        }

    stored, fresh = json.loads((DATA / "v1-result.json").read_text()), command(SMALL, "--json").json
    assert stored["config"]["format_version"] == 1
    assert fields(stored | {"results": stored["results"][0]}) <= fields(fresh | {"results": fresh["results"][0]})
    old, new = (document["results"][0]["energy"] for document in (stored, fresh))
    assert abs(old["value"] - new["value"]) < 4 * np.hypot(old["error"], new["error"])


def test_text_stays_text_and_nan_stays_out_of_json(tmp_path):
    flagged = mc.Estimate(np.nan, np.nan, flag_bits=1)
    document = to_plain({"config": {}, "results": [{"name": "=1+1", "tag": "[red]\x1b[0m", "x": -1.5, "e": flagged}]})
    files.write_results(tmp_path / "out.csv", document)
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert (row["name"], row["x"], row["e"], row["e_flags"]) == ("'=1+1", "-1.5", "", "non_finite")
    assert "NaN" not in files.to_json(document)
    assert format_table(document["results"]).splitlines()[1].split() == [
        "=1+1",
        r"[red]\x1b[0m",
        "-1.5",
        "nan(nan)*",
        "non_finite",
    ]


def test_help_does_not_load_jax():
    report = "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules))"
    program = f"{report}; import jaxmc.cli; jaxmc.cli.main(['--help'])"
    out = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "ising" in out
    assert out.split()[-1] == "False"
