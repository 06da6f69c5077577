"""The command line takes what people type, and its tables fit their terminals."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.cli import critical, parsing
from jaxmc.cli.table import format_table
from tests.helpers import command

SMALL = "ising --shape 4x4 --chains 64 --sweeps 2e3 --warmup 200"
SQUARE = {"shape": "8x8", "lattice": "hypercubic", "second_coupling": 0, "coupling": 1}


def test_other_spellings_and_repeats_give_the_same_run():
    typed = "ISING --shape 4,4 --lattice Square --Update Metropolis --chains 64 --sweeps 2e3 --warmup 200"
    found = command(f"{typed} -T 2 --temperature=Tc --json").json
    assert found["results"] == command(f"{SMALL} --temperature 2,2.26918531421 --json").json["results"]
    assert [row["temperature"] for row in found["results"]] == pytest.approx([2, 2 / math.asinh(1)])


def test_beta_is_the_inverse_temperature():
    rows = command(f"{SMALL} --beta 0.5,0.4 --json").json["results"]
    assert [(row["beta"], row["temperature"]) for row in rows] == [(0.5, 2), (0.4, 2.5)]


def test_a_dropped_value_and_a_range_of_one_are_warned_of_and_the_system_is_named():
    outcome = command(f"{SMALL} --seed 1 --seed 2 -T 2:4:1,3")
    assert "--seed takes one value, so only the last, '2', counts" in outcome.err
    assert "gives 2 alone" in outcome.err
    assert "2:4:3" in outcome.err
    assert outcome.out.splitlines()[-1] == "Ising model on the periodic 4x4 square lattice."


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("ising -T 1:3:1e9", ["1,000,000,000 values", "at most 100,000"]),
        ("ising -T 2:3:0.1", ["not a step", "2:3:11"]),
        ("ising -T Tc --disorder bimodal", ["no critical temperature"]),
        ("ising -T 2 --beta 0.5", ["give one of them"]),
        ("ising --beta 0", ["--beta", "above 0"]),
        ("ising --lattice cubic", ["3 sides"]),
        ("dmc --warmup auto", ["does not offer", "number of steps"]),
    ],
)
def test_a_refusal_names_the_cause(arguments, words):
    command(arguments).assert_refused(*words)


def test_h_is_help():
    assert command("lattice -h").out == command("lattice --help").out != ""


@pytest.mark.parametrize(
    ("text", "changes", "expected"),
    [
        ("0.9Tc:1.1*T_c:3", {}, [2.042267, 2.269185, 2.496104]),
        ("tc", {"coupling": -2}, [4.538371]),
        ("1,Tc", {"lattice": "triangular"}, [1, 3.640957]),
        ("Tc", {"system": "potts", "states": 10}, [0.701232]),
    ],
)
def test_tc_follows_the_model_the_lattice_and_the_coupling(text, changes, expected):
    assert parsing.numbers("", critical.write_out(text, SQUARE | changes)) == pytest.approx(expected, abs=1e-6)


estimates = st.fixed_dictionaries(
    {
        "value": st.floats(-1e3, 1e3),
        "error": st.floats(1e-4, 1),
        "flags": st.lists(st.sampled_from(["not_equilibrated", "chains_disagree", "few_samples"]), unique=True),
    }
)


@given(st.integers(60, 130), st.lists(st.lists(estimates, min_size=8, max_size=8), min_size=1, max_size=3))
def test_a_table_fits_any_terminal_and_keeps_every_number_whole(width, values):
    rows = [
        {"temperature": number + 0.5, **{f"estimate_{i}": each for i, each in enumerate(row)}, "failure": "it is " * 30}
        for number, row in enumerate(values)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("COLUMNS", raising=False)
        unbroken = format_table(rows)
        patch.setenv("COLUMNS", str(width))
        fitted = format_table(rows)
    assert len(unbroken.splitlines()) == 1 + len(rows)
    assert max(map(len, fitted.splitlines())) <= width
    for pattern in (r"\S+\(\d+\)\S*", r"\bis\b"):
        assert sorted(re.findall(pattern, fitted)) == sorted(re.findall(pattern, unbroken))
    assert set(re.findall(r"[a-z]+_[a-z]+", fitted)) == set(re.findall(r"[a-z]+_[a-z]+", unbroken))
    assert all(block.split()[0] == "temperature" for block in fitted.split("\n\n"))
