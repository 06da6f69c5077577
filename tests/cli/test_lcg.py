import csv

import pytest

from tests.helpers import command


def test_json_after_a_long_skip():
    a, m = 0x5DEECE66D, 2**48
    powers = [pow(a, 10**12 + i, m * (a - 1)) for i in (1, 2)]
    states = [(power * (42 ^ a) + 11 * ((power - 1) // (a - 1))) % m for power in powers]
    document = command("lcg java --seed 42 --count 2 --skip 1e12 --json").json
    assert document["states"] == states
    assert document["outputs"] == [((state >> 16) + 2**31) % 2**32 - 2**31 for state in states]
    assert "results" not in document


def test_own_generator_says_its_period_and_saves(tmp_path):
    outcome = command("lcg --multiplier 3 --increment 1 --modulus 16 --count 9 --out", tmp_path / "a.csv")
    assert "4 divides the modulus" in outcome.out
    assert (outcome.status, outcome.err.count("period 8")) == (0, 1)
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [int(row["state"]) for row in rows] == [4, 13, 8, 9, 12, 5, 0, 1, 4]


def test_randu_fails_and_the_default_passes(tmp_path):
    randu = command("lcg randu --test --json --plot", tmp_path / "planes.png").json
    assert [check["passed"] for check in randu["tests"].values()] == [True, True, False, False]
    assert not randu["passed"]
    assert (tmp_path / "planes.png").read_bytes().startswith(b"\x89PNG")
    assert command("lcg default --test").out.endswith("passes these tests\n")


def test_generators_that_cannot_jump():
    assert command("lcg ran2 --seed 12345 --skip 9999 --count 1 --json").json["outputs"] == [1819901241]
    assert command("lcg middle-square --seed 3333 --skip 1 --count 1 --json").json["states"] == [1837]
    assert "repeat" in command("lcg middle-square --seed 2100").err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("jav", ("NAME", "'java'")),
        ("java --count 0", ("--count", "'0'")),
        ("java --count 1e9", ("--count", "at most")),
        ("java --skip -1", ("--skip", "'-1'")),
        ("java --modulus 7", ("--modulus", "drop")),
        ("--multiplier 3", ("--modulus", "missing")),
        ("--multiplier 3 --modulus 1", ("--modulus is 1",)),
        ("ran2 --seed -1", ("--seed is -1",)),
        ("ran2 --skip 1e12", ("--skip", "at most")),
        ("java --test-size 10", ("--test-size", "3000")),
    ],
)
def test_refusals(arguments, words):
    command(f"lcg {arguments}").assert_refused(*words)
