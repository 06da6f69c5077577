"""No device or host holds the whole state of a sharded job, and its checkpoint opens on any number of them."""

import json
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.engine.chains import transfer
from jaxmc.engine.chains.layout import Layout
from jaxmc.engine.runtime import shards
from jaxmc.engine.runtime.archive import read_archive, write_archive
from jaxmc.vmc.start import _borrow
from tests.engine import spread_jobs
from tests.helpers import ignoring_flags

PROGRAM = Path(spread_jobs.__file__)


def start(folder, job, *more, n_devices):
    flags = f"--xla_dump_to={folder}/programs --xla_dump_hlo_as_text --xla_backend_optimization_level=0"
    settings = {"JAX_NUM_CPU_DEVICES": str(n_devices), "JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_FLAGS": flags}
    words = [sys.executable, PROGRAM, folder, job, *map(str, more)]
    return subprocess.Popen(words, env=os.environ | settings, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), outputs
    return [json.loads(out.splitlines()[-1]) for out, _ in outputs]


def largest_array(folder):
    """The most numbers in any array that a device held in any program."""
    texts = [path.read_text() for path in (folder / "programs").glob("*after_optimizations.txt")]
    assert len(texts) > 10
    shapes = {shape for text in texts for shape in re.findall(r"[a-z]\d+\[([\d,]+)\]", text)}
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


def assert_one_device_goes_on_alike(folder, job):
    """From the half-done checkpoint. Other code rounds differently, so a few chains may part."""
    with ignoring_flags():
        getattr(spread_jobs, job)(jax.random.key(0), None, 16, checkpoint=folder / "half.ckpt")
    with np.load(folder / "half.ckpt") as here, np.load(folder / "run.ckpt") as there:
        assert here.keys() == there.keys()
        assert np.isclose(here["state/position"], there["state/position"], atol=1e-4).mean() > 0.999


@pytest.mark.release
@pytest.mark.parametrize("job", ["chains", "uneven_scan", "search", "diffusion", "fluid"])
def test_no_device_holds_half_of_the_state(job, tmp_path):
    (found,) = finish(start(tmp_path, job, n_devices=8))
    assert largest_array(tmp_path) < found["n_numbers"] / 2
    assert found["host_bytes"] < 4 * found["n_numbers"] / 2
    if job in ("chains", "uneven_scan"):
        assert np.all(np.abs(found["value"]) < 4 * np.array(found["error"]))
        assert_one_device_goes_on_alike(tmp_path, job)


@pytest.mark.release
def test_each_of_two_hosts_keeps_half_of_the_walkers(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo would listen on this machine's name, which is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    first, second = finish(*(start(tmp_path, "walkers", port, process, n_devices=2) for process in (0, 1)))
    assert first["value"] == second["value"]
    assert first["n_held"] == second["n_held"] == first["n_numbers"] / 2
    assert_one_device_goes_on_alike(tmp_path, "walkers")


@given(st.integers(1, 3), st.integers(1, 40), st.integers(1, 9), st.sampled_from([0, -1]), st.integers(1, 50))
def test_blocks_that_are_read_in_pieces_hold_every_chain(n_points, n_units, block_units, unit_axis, piece_size):
    n_blocks = n_points * -(-n_units // block_units) + 2
    layout = Layout(n_points, n_units, 1, unit_axis, 1, block_units, n_blocks)
    rows = transfer.Transfer(layout, None)._rows(4)
    chains = np.arange(n_points * n_units * 6).reshape(n_points, n_units, 2, 3)

    def in_pieces(source):
        boxes = shards._cut(shards.whole_box(source.shape), piece_size)
        return np.concatenate([source.read(box).ravel() for box in boxes]).reshape(source.shape)

    blocks = in_pieces(transfer._Blocked(shards.as_source(chains), rows))
    for point, unit in np.ndindex(n_points, n_units):
        block = blocks[point * layout.blocks_per_point + unit // block_units]
        np.testing.assert_array_equal(block.take(unit % block_units, unit_axis), chains[point, unit])
    np.testing.assert_array_equal(in_pieces(transfer._Unblocked(shards.as_source(blocks), rows)), chains)


@given(st.lists(st.booleans(), min_size=12, max_size=12).filter(any))
def test_walkers_borrow_the_same_places_however_they_are_split(is_sound):
    sound = np.flatnonzero(is_sound)
    expected = [max(sound[sound <= walker], default=sound[0]) for walker in range(12)]
    for n_parts in 1, 4:
        donors = jax.jit(_borrow)(np.reshape(is_sound, (n_parts, -1)), np.arange(12).reshape(n_parts, -1))
        assert donors.ravel().tolist() == expected


def test_archives_pass_to_and_from_numpy_and_a_changed_bit_is_noticed(tmp_path):
    arrays = {"large": np.arange(10**5).reshape(100, -1).T, "none": np.zeros((0, 3)), "text": np.array("words")}
    sources = {name: shards.as_source(array) for name, array in arrays.items()}
    with (tmp_path / "ours").open("wb") as file:
        write_archive(file, sources, {name: source.pieces() for name, source in sources.items()})
    with np.load(tmp_path / "ours") as archive:
        np.testing.assert_equal(dict(archive), arrays)
    for save in np.savez_compressed, np.savez:
        save(tmp_path / "theirs.npz", **arrays)
        np.testing.assert_equal(read_archive(tmp_path / "theirs.npz"), arrays)
    damaged = bytearray((tmp_path / "ours").read_bytes())
    damaged[10**5] ^= 1
    (tmp_path / "ours").write_bytes(damaged)
    with pytest.raises(Exception, match="CRC"):
        read_archive(tmp_path / "ours")
