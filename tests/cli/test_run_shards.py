"""Several workers on one experiment, and what they leave when they are killed."""

import collections
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.cli import files
from jaxmc.cli.experiments import sharing, table
from jaxmc.cli.experiments.sharing import Shard
from jaxmc.cli.experiments.store import Store
from tests.helpers import command

MODEL = """
import os, time
from pathlib import Path

def f(key, x):
    with open(Path(__file__).with_name("calls"), "a") as log:
        print(int(x), os.getpid(), file=log)
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return {"square": x * x}
"""


def write_experiment(folder, n_points):
    (folder / "model.py").write_text(MODEL)
    (folder / "scan.toml").write_text(f'model = "model.py:f"\nx = "1:{n_points}:{n_points}"')
    return folder / "scan.toml"


def calls(folder):
    """The point and the process of each."""
    path = folder / "calls"
    return [tuple(map(int, line.split())) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def squares(folder):
    return pd.read_csv(folder / "scan.csv")["square"].tolist()


@given(st.integers(1, 12), st.integers(0, 200), st.integers(0, 1))
def test_shards_split_any_grid_evenly_whether_counted_from_0_or_1(count, n_points, first):
    shards = [Shard.parse(f"{first + i}/{count}") for i in range(count)]
    parts = [[place for place in range(n_points) if shard.holds(place)] for shard in shards]
    assert sorted(place for part in parts for place in part) == list(range(n_points))
    assert max(map(len, parts)) - min(map(len, parts)) <= 1


@pytest.mark.parametrize("text", ["5/4", "-1/4", "0/0", "2", "/8"])
def test_a_wrong_shard_is_refused(tmp_path, text):
    command("run", write_experiment(tmp_path, 2), f"--shard={text}").assert_refused("--shard", repr(text), "I/N")


def test_shards_of_any_number_fill_one_table_and_run_no_point_twice(tmp_path):
    experiment = write_experiment(tmp_path, 9)
    assert command("run", experiment, "--shard", "20/30").status == 0
    assert "finished 3 of 9 points" in command("run", experiment, "--shard", "3/3").out
    assert squares(tmp_path) == [1, 36, 64]
    assert command("run", experiment, "--shard", "1/2").status == 0
    assert "3 run, 6 already done" in command("run", experiment).out
    assert squares(tmp_path) == [x * x for x in range(1, 10)]
    assert sorted(x for x, _ in calls(tmp_path)) == list(range(1, 10))


def test_only_workers_that_could_overlap_are_kept_out(tmp_path):
    experiment = write_experiment(tmp_path, 4)
    (tmp_path / "scan.csv.state").mkdir()
    with sharing.claim(tmp_path / "scan.csv.state", Shard(1, 2)):
        for other in "1/2", "0/3", "0/1":
            command("run", experiment, "--shard", other).assert_refused("in use", "--shard 1/2")
        assert command("run", experiment, "--shard", "0/2").status == 0


def test_a_journal_cut_at_any_byte_gives_its_whole_lines_and_later_the_rest(tmp_path):
    writer = Store(tmp_path / "scan.csv")
    writer.folder.mkdir()
    for x in range(3):
        writer.add([{"point": {"x": x}, "rows": [{"text": "é\n"}]}], write=True)
    writer.close()
    (journal,) = writer.folder.iterdir()
    content = journal.read_bytes()
    for length in range(len(content)):
        reader = Store(tmp_path / "scan.csv")
        journal.write_bytes(content[:length])
        reader.refresh()
        assert len(reader.rows) == max(content[:length].count(b"\n") - 1, 0)
        journal.write_bytes(content)
        reader.refresh()
        assert reader.rows == writer.rows


def test_a_damaged_line_costs_its_point_and_a_newer_journal_is_refused(tmp_path):
    experiment = write_experiment(tmp_path, 3)
    command("run", experiment)
    (journal,) = (tmp_path / "scan.csv.state").glob("*.jsonl")
    journal.write_bytes(journal.read_bytes().replace(b'"square": 4.0', b"\0" * 9))
    with pytest.warns(UserWarning, match="damaged lines"):
        Store(tmp_path / "scan.csv").refresh()
    journal.write_text(json.dumps({"format": "jaxmc-experiment", "version": 3}) + "\n")
    command("run", experiment).assert_refused("version 3", "upgrade")


def test_the_table_is_rewritten_ever_more_rarely(tmp_path, monkeypatch):
    """On a clock by which a point, or writing a row, takes one tick."""
    written = []
    n_asked = collections.Counter()

    def clock():
        n_asked.update(["times"])
        return n_asked["times"] + sum(written)

    monkeypatch.setattr(table, "time", type("Clock", (), {"monotonic": staticmethod(clock)}))
    monkeypatch.setattr(files, "write_results", lambda path, document: written.append(len(document["results"])))
    assert command("run", write_experiment(tmp_path, 300)).status == 0
    assert written[0] == 1
    assert written[-1] == 300
    assert sum(written) < 2 * 300


@pytest.mark.release
def test_workers_that_are_killed_while_others_run_lose_only_the_point_in_hand(tmp_path):
    experiment = write_experiment(tmp_path, 300)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "jaxmc", "run", experiment, "--shard", f"{i}/3"],
            cwd=Path(__file__).parents[2],
            env=environment | {"PAUSE": "0.01"},
            stdout=subprocess.DEVNULL,
        )
        for i in range(3)
    ]
    try:
        doomed = {workers[0]: 5, workers[1]: 30}
        while any(worker.poll() is None for worker in doomed):
            n_calls = collections.Counter(pid for _, pid in calls(tmp_path))
            for worker, most in doomed.items():
                if n_calls[worker.pid] >= most:
                    worker.kill()
            time.sleep(0.003)
        assert [worker.wait(120) for worker in workers] == [-signal.SIGKILL, -signal.SIGKILL, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert 100 <= len(squares(tmp_path)) < 300
    for shard in "1/2", "2/2":
        assert command("run", experiment, "--shard", shard).status == 0
    assert squares(tmp_path) == [x * x for x in range(1, 301)]
    assert len(calls(tmp_path)) <= 302
