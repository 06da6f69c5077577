import pytest

import jaxmc as mc
from tests.helpers import assert_within, command


def test_the_last_row_is_the_extrapolation(tmp_path):
    found = command("dmc linear-well --populations 16 --walkers 64 --json --plot", tmp_path / "figure.svg").json
    assert [row["time_step"] for row in found["results"]] == [0.005, 0.01, 0.02, 0]
    energy = found["results"][-1]["energy"]
    assert_within(mc.Estimate(energy["value"], energy["error"]), 2.338107, most_error=0.001)
    assert (energy["flags"], found["config"]["trial"]) == ([], "gaussian")
    assert "extrapolated" in (tmp_path / "figure.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--populations 16 --walkers 64 --time-step 0", ("--time-step", "above 0")),
        ("--walkers 2", ("--walkers", "at least 16")),
        ("--walkers 1e12", ("--walkers", "GB")),
        ("helium --z 1,2", ("--z", "one value")),
    ],
)
def test_bad_input_gets_one_line(arguments, words):
    command(f"dmc {arguments}").assert_refused(*words)


@pytest.mark.release
def test_an_optimised_guide_is_used_reported_and_resumed(tmp_path):
    line = "dmc harmonic --a 0.2 --optimize --populations 16 --walkers 64 --steps 2000 --json --checkpoint"
    found, again = (command(line, tmp_path / "c").json for _ in range(2))
    assert found["results"] == again["results"]
    assert found["config"]["a"] == pytest.approx(0.5, abs=0.01)
    assert found["config"]["guide_energy"]["value"] == pytest.approx(0.5, abs=1e-3)
    # The guide that was typed leaves an error of about 0.005.
    assert found["results"][-1]["energy"]["value"] == pytest.approx(0.5, abs=2e-4)
