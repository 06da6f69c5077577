import runpy
import subprocess
import sys

import pytest

from jaxmc import labs
from tests.helpers import command


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_list_needs_neither_jax_nor_matplotlib():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "jaxmc", "lab"], capture_output=True, text=True)
    assert [line.split()[0] for line in done.stdout.splitlines()] == list(labs.titles())
    assert not {"jax", "matplotlib", "scipy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_a_lab_prints_its_table_and_saves_its_figure(tmp_path):
    outcome = command("lab birthday --quick")
    assert outcome.status == 0
    assert outcome.out.split()[:4] == ["quantity", "estimate", "exact", "errors_off"]
    assert "0.5686997" in outcome.out
    assert (tmp_path / "birthday.png").read_bytes().startswith(b"\x89PNG")


def test_json_follows_the_seed(tmp_path):
    row = command("lab birthday --quick --json --seed 7 --plot b.svg --out b.csv").json["results"][0]
    same, other = (float(labs.run("birthday", seed=seed, quick=True).rows[0].estimate) for seed in (7, 0))
    assert other != row["estimate"]["value"] == same
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.csv", "b.svg"]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_source_runs_as_a_script(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(command("lab birthday --source").out)
    runpy.run_path("mine.py", run_name="__main__")
    assert "exact 0.5686997" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("birthdy", ["NAME", "did you mean 'birthday'"]),
        ("_sheet --source", ["NAME", "_sheet"]),
        ("--source", ["NAME is missing"]),
        ("pi --seed x", ["--seed", "'x'"]),
        ("pi --plot pi.txt", ["--plot", ".png"]),
        ("pi --plot missing/pi.png", ["--plot", "cannot be written"]),
    ],
)
def test_bad_input_is_refused(arguments, words):
    command(f"lab {arguments}").assert_refused(*words)
