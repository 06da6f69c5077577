"""A seeded slice of scripts/audit finds no silent wrong answer, and its judge can tell one."""

import importlib
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc as mc

AUDITING = Path(__file__).parents[1] / "scripts" / "auditing"
FAMILIES = sorted(path.stem for path in (AUDITING / "families").glob("*.py"))


@pytest.mark.release
@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_has_no_silent_wrong_answer(family):
    done = subprocess.run(
        [sys.executable, AUDITING / "main.py", family, "--problems=12"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"| {family} | 12 | 0 |" in done.stdout


@pytest.mark.parametrize(
    ("values", "errors", "flag_bits", "is_wrong"),
    [
        ([1.4, 0.7], 0.1, 0, False),
        ([1.0, 1.6], 0.1, 0, True),
        ([1.0, 1.6], 0.1, [0, 8], False),
        ([1.6, 1.0], 0.1, [0, 8], True),
        ([1.0, 0.0], 0.0, 0, True),
        ([1.0, np.nan], 0.1, 0, True),
    ],
)
def test_the_judge_excuses_only_what_is_flagged(monkeypatch, values, errors, flag_bits, is_wrong):
    monkeypatch.syspath_prepend(AUDITING)
    judge = importlib.import_module("problem")
    estimate = mc.Estimate(np.array(values), np.full(2, errors), flag_bits=np.array(flag_bits, np.uint32))
    outcome = judge.attempt(judge.Problem("two ones", lambda key: estimate, 1.0), jax.random.key(0))
    assert outcome.is_silently_wrong == is_wrong
