import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.ising import Graph, Lattice, exact
from tests.ising.known import T_C, TABLE, known

temperatures, couplings = st.floats(0.2, 50), st.floats(-2, 2)


def assert_agree(values, truth, tolerance=1e-7):
    for name in values:
        np.testing.assert_allclose(values[name], truth[name], rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("shape", TABLE)
def test_the_known_values(shape):
    parameters, values = known(shape)
    assert_agree(values, exact.solve(shape, *parameters), 6e-7)


@given(st.integers(2, 9), temperatures, couplings, couplings)
def test_the_transfer_matrix_agrees_with_enumeration(n_sites, temperature, coupling, field):
    assert_agree(
        exact.ring(n_sites, temperature, coupling, field), exact.enumeration(n_sites, temperature, coupling, field)
    )


@given(st.sampled_from([(2, 2), (3, 4), (5, 2), (3, 3)]), temperatures, st.floats(0, 2))
def test_kaufman_agrees_with_enumeration(shape, temperature, coupling):
    assert_agree(exact.kaufman(shape, temperature, coupling), exact.enumeration(shape, temperature, coupling))


def test_large_lattices_reach_the_infinite_ones():
    assert_agree({"energy": -1.416645, "specific_heat": 2.879786}, exact.kaufman((256, 256), T_C), 6e-7)
    scan = np.append(np.linspace(0.01, 2.2, 12), np.linspace(2.35, 9, 12))
    assert_agree(exact.kaufman((2048, 1001), scan), exact.onsager(scan), 1e-5)
    assert_agree({"energy": -np.sqrt(2), "abs_magnetization": 0}, exact.onsager(exact.CRITICAL_TEMPERATURE + 1e-12))
    assert_agree({"energy": -np.tanh(1 / 3), "susceptibility": np.exp(2 / 3) / 3}, exact.ring(10**8, 3.0))
    # Ferdinand and Fisher: the specific heat at T_c grows as 0.494538 ln L + 0.138150.
    assert_agree({"specific_heat": 0.494538 * np.log(16384) + 0.138150}, exact.kaufman((16384, 16384), T_C), 2e-5)


def test_enumeration_of_open_chains_second_neighbours_and_fields():
    assert_agree({"energy": -np.tanh(0.5) * 5 / 6}, exact.enumeration(Lattice(6, boundary="open"), 2.0))
    two_rings = exact.enumeration(Lattice(10, second_coupling=0.8), 2.0, coupling=0.0)
    assert_agree(exact.ring(5, 2.0, 0.8), two_rings)
    free = exact.enumeration(Graph([(0, 1)], couplings=0.0, fields=[1.0, -0.5]), 2.0, field=0.25)
    assert_agree({"magnetization": np.tanh([1.25 / 2, -0.25 / 2]).mean()}, free)
    staggered = exact.enumeration((4, 4), 2.5, coupling=-1.0)["staggered_magnetization"]
    assert staggered == pytest.approx(0.764712, abs=1e-6)


def test_what_has_no_exact_value_is_refused_or_left_out():
    assert exact.solve((32, 32), 2.0, field=0.1) == exact.solve((7, 7), 2.0, coupling=-1) == {}
    for call, message in [
        (lambda: exact.enumeration((6, 6), 2.0), "36 spins"),
        (lambda: exact.kaufman((4, 4, 4), 2.0), "two sides"),
        (lambda: exact.kaufman((5, 4), 2.0, -1), "odd side"),
        (lambda: exact.onsager([1.0, -1.0]), "temperature has -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
