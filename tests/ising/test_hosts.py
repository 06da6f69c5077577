"""Two real processes on loopback, with two devices each."""

import json
from types import SimpleNamespace

import pytest

from jaxmc.ising import exact
from tests.engine.test_processes import free_loopback_port, launch, output  # noqa: F401
from tests.helpers import assert_within
from tests.ising.spread_runs import TEMPERATURE, run_and_continue

pytestmark = pytest.mark.release


def test_hosts_exchange_halos_and_continue_from_a_state_that_none_holds_whole(launch):  # noqa: F811
    port = free_loopback_port()
    pair = [launch(f"{port} {i}", n_devices=2, program=("-m", "tests.ising.spread_runs")) for i in (0, 1)]
    alone = run_and_continue()
    for host in pair:
        found = json.loads(output(host).splitlines()[-1])
        assert found["arrays"] == {name: each | {"part_on_a_device": 1 / 4} for name, each in alone["arrays"].items()}
        assert found["energy"] == pytest.approx(alone["energy"], rel=1e-3)
        value, error = found["energy"]
        assert_within(SimpleNamespace(value=value, error=error), exact.onsager(TEMPERATURE)["energy"], most_error=1e-3)
