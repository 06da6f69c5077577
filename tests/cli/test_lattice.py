import csv

import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import command
from tests.lattice.truths import enumerate_potts, xy_ring

SHORT = "--sweeps 2000 --warmup 200"


def assert_near(found, exact):
    assert abs(found["value"] - exact) < 4 * found["error"] < 0.03 * abs(exact)
    assert not found["flags"]


def test_potts_on_a_graph_from_a_file_and_in_an_experiment(tmp_path):
    bonds = np.array([(0, 1), (1, 2), (2, 0), (2, 3)])
    graph = tmp_path / "bonds.txt"
    np.savetxt(graph, bonds, fmt="%d")
    exact = enumerate_potts(4, bonds, 1.0, 0.7)["energy"]
    (row,) = command(f"lattice potts --states 4 --temperature 0.7 {SHORT} --graph", graph, "--json").json["results"]
    assert_near(row["energy"], exact)

    experiment = tmp_path / "potts.toml"
    experiment.write_text(f"model='lattice'\nstates=4\ntemperature=0.7\nsweeps=2000\nwarmup=200\ngraph='{graph}'")
    assert command("run", experiment).status == 0
    (cells,) = csv.DictReader(experiment.with_suffix(".csv").read_text().splitlines())
    assert (cells["system"], float(cells["energy"])) == ("potts", row["energy"]["value"])


@pytest.mark.release
def test_xy_shows_its_helicity_modulus_and_draws_a_figure(tmp_path):
    figure = tmp_path / "xy.png"
    (row,) = command(f"lattice xy --shape 5 --temperature 0.6 --chains 256 {SHORT} --plot", figure, "--json").json[
        "results"
    ]
    assert_near(row["helicity_modulus"], xy_ring(5, 0.6)[1])
    assert figure.stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("heisenburg", "heisenberg"),
        ("xy --states 3", "xy has no such setting"),
        ("potts --states 1", "--states is 1"),
        ("phi4 --quartic -1", "--quartic is -1"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    command(f"lattice {arguments}").assert_refused(message)


def test_a_picture_shows_each_vectors_direction():
    angles = np.array([[0.5, -2.0], [3.0, 1.0]])
    (image,) = mc.plot.configuration(np.stack([np.cos(angles), np.sin(angles)], -1), vectors=True).images
    assert np.allclose(image.get_array(), angles)
