"""What users wrote and stored with release 1 keeps working."""

import json
import math
import re
import runpy
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_within, command, ignoring_flags
from tests.release1.jobs import JOBS
from tests.test_public_api import describe

DATA = Path(__file__).parents[1] / "data" / "release1"
RESULTS = json.loads((DATA / "results.json").read_text())


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release1")
    with zipfile.ZipFile(DATA / "files.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.release
@pytest.mark.parametrize("name", sorted(set(JOBS) - {"vmc_optimize"}))
def test_checkpoints_give_the_result_of_release_1(name, stored):
    value, error = (np.array(RESULTS[name][field]) for field in ("value", "error"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "checkpoint .* VEGAS .* starts again")
        with ignoring_flags():
            finished = JOBS[name](checkpoint=stored / f"{name}-finished.ckpt")
            resumed = JOBS[name](checkpoint=stored / f"{name}-half.ckpt")
    # Half a pass of VEGAS is of use only where training gives the map of release 1 again, bit for bit.
    has_restarted = any("starts again" in str(warning.message) for warning in caught)
    if has_restarted:
        assert_within(resumed, math.pi / 4 * math.erf(1) ** 2, most_error=2 * error)
    for estimate in [finished] if has_restarted else [finished, resumed]:
        # A run that ignored the file, or that counted half of it, would be about one error away.
        assert np.all(abs(estimate.value - value) <= 0.05 * error + 3e-7 * abs(value))
        np.testing.assert_allclose(estimate.error, error, rtol=0.05)


@pytest.mark.release
def test_an_optimisation_keeps_its_iterations(stored, monkeypatch):
    """Its last measurement is not in the checkpoint, and draws afresh."""
    found, optimize = [], mc.vmc.optimize
    monkeypatch.setattr(mc.vmc, "optimize", lambda *a, **options: found.append(optimize(*a, **options)) or found[-1])
    with np.load(stored / "vmc_optimize-finished.ckpt") as archive:
        history = archive["trace/params/k"]
    for stage in "finished", "half":
        with ignoring_flags():
            energy = JOBS["vmc_optimize"](checkpoint=stored / f"vmc_optimize-{stage}.ckpt")
        k = float(found[-1].params["k"])
        np.testing.assert_allclose(found[-1].trace.params["k"], history, rtol=1e-4)
        assert_within(energy, k**2 + 1.5 / k)


@pytest.mark.release
def test_an_interrupted_experiment_keeps_its_rows_and_finishes(stored):
    before = json.loads((stored / "table.json").read_text())["results"]
    assert list((stored / "table.json.state").glob("*.ckpt"))
    with ignoring_flags():
        assert command("run", stored / "experiment.toml", "--out", stored / "table.json").status == 0
    after = json.loads((stored / "table.json").read_text())["results"]
    assert (len(before), len(after)) == (2, 4)
    assert all(row in after for row in before)
    assert not list((stored / "table.json.state").glob("*.ckpt"))  # It was taken up, and removed at the end.
    assert all(abs(row["energy"]["value"] - row["exact"]["energy"]) < 4 * row["energy"]["error"] for row in after)


@pytest.mark.release
def test_a_program_runs_unchanged():
    assert runpy.run_path(str(Path(__file__).with_name("program.py")))["run"].n_steps == 400


def test_every_public_name_argument_and_option_is_still_there():
    def split(line):
        """What is named, and its arguments with their defaults, or its options."""
        if line.startswith("jaxmc "):
            return " ".join(line.split()[:2]), line.split()[2:]
        name, _, arguments = line.partition("(")
        return name, re.findall(r"(?:\([^)]*\)|[^,(])+", arguments.removesuffix(")").replace(", ", ","))

    def positional(arguments):
        return arguments[: arguments.index("*")] if "*" in arguments else arguments

    now = dict(map(split, describe()))
    for name, arguments in map(split, (DATA / "public-api.txt").read_text().splitlines()):
        assert set(arguments) <= set(now[name]), name
        if not name.startswith("jaxmc "):
            assert positional(now[name])[: len(positional(arguments))] == positional(arguments), name
