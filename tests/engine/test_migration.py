"""Checkpoints of format version 1, whose sums have another form. tests/release1 resumes one of every kind of job."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmc as mc
from tests.release1 import jobs

DATA = Path(__file__).parents[1] / "data" / "release1"
RESULTS = json.loads((DATA / "results.json").read_text())


def other_integral(**options):
    return mc.integrate(jobs.KEY, lambda x: 1.01 * jobs.bump(x), jobs.BOX, n=jobs.N_POINTS, **options)


def other_prices(**options):
    return mc.processes.geometric_brownian(jobs.KEY, 1.0, 1.0, drift=0.05, volatility=0.21, n_paths=2**18, **options)


@pytest.mark.parametrize(("name", "changed"), [("plain", other_integral), ("geometric_brownian", other_prices)])
def test_an_old_file_refuses_another_function_by_its_probe_and_resumes_its_own(name, changed, tmp_path):
    path = tmp_path / "old.ckpt"
    with zipfile.ZipFile(DATA / "files.zip") as archive, np.load(archive.open(f"{name}-half.ckpt")) as stored:
        entries = dict(stored)
    header = json.loads(str(entries["header"]))
    assert header["version"] == 1
    # Under other versions the captured numbers are not compared, which leaves the probe.
    header["written_by"]["jax"] = "other"
    with path.open("wb") as file:
        np.savez(file, **entries | {"header": json.dumps(header)})

    with pytest.raises(mc.engine.CheckpointError, match="has changed"):
        changed(checkpoint=path)
    resumed = jobs.JOBS[name](checkpoint=path)
    assert float(resumed.value) == pytest.approx(RESULTS[name]["value"], rel=1e-6)
    assert float(resumed.error) == pytest.approx(RESULTS[name]["error"], rel=1e-4)
    with np.load(path) as rewritten:
        assert json.loads(str(rewritten["header"]))["version"] == 2
    assert jobs.JOBS[name](checkpoint=path).value == resumed.value
