import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxmc.ising import exact, simulate
from tests.helpers import assert_within

pytestmark = pytest.mark.release

SHAPE, TEMPERATURE = (384, 20), 2.8
ON_THREE_DEVICES = f"""
import sys, jax, numpy as np, jaxmc as mc
from jaxmc.ising.packed import slabs

meshes, make_mesh = [], slabs.Mesh
slabs.Mesh = lambda devices, names: meshes.append(devices.shape) or make_mesh(devices, names)
run = mc.ising.simulate(jax.random.key(0), {SHAPE}, {TEMPERATURE}, n_chains=1, n_sweeps=8000, start="hot")
assert set(meshes) == {{(1, 3)}}, meshes
np.savez(sys.argv[1], state=run.state, energy=run.estimates["energy"].value)
"""


def test_one_lattice_is_right_and_bit_identical_when_split_over_devices(tmp_path):
    run = simulate(jax.random.key(0), SHAPE, TEMPERATURE, n_chains=1, n_sweeps=8000, start="hot")
    for name, truth in exact.kaufman(SHAPE, TEMPERATURE).items():
        assert_within(run.estimates[name], truth)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "split.npz"], env=environment, check=True)
    split = np.load(tmp_path / "split.npz")
    np.testing.assert_array_equal(split["state"], run.state)
    np.testing.assert_allclose(split["energy"], run.estimates["energy"].value, rtol=1e-6)
