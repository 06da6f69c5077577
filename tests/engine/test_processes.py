"""Real processes: virtual devices, two hosts on loopback, and signals."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_within, command

pytestmark = pytest.mark.release

JOB = "ising --shape 8x8 --temperature 2.5,3 --chains 1001 --warmup 300 --start hot --json"
SHORT, ENDLESS = f"{JOB} --sweeps 1000", f"{JOB} --sweeps 1e9 --checkpoint-every 0"
CLUSTER_VARIABLES = "SLURM_", "JAX_COORDINATOR_"


@pytest.fixture
def launch():
    started = []

    def launch(arguments, *more, n_devices=1, program=("-m", "jaxmc"), **variables):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(CLUSTER_VARIABLES)}
        environment = {**inherited, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(n_devices), **variables}
        words = [sys.executable, *program, *arguments.split(), *map(str, more)]
        started.append(
            subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def free_loopback_port():
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo would listen on this machine's name, which is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def launch_pair(launch, arguments, *more):
    address = f"127.0.0.1:{free_loopback_port()}"
    return [launch(arguments, *more, "--coordinator", address, "--processes", 2, "--process-id", i) for i in (0, 1)]


def output(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return out


def saved(path):
    with np.load(path) as archive:
        return json.loads(str(archive["header"]))["position"], {n: archive[n] for n in archive if n.startswith("state")}


def wait_for_step(process, path, step):
    deadline = time.monotonic() + 300
    while not (path.exists() and saved(path)[0]["step"] >= step):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def assert_same(document, path, arguments):
    """Bit-identical lattices, and estimates that agree to rounding, with an unbroken run in this process."""
    reference = path.with_name("reference.ckpt")
    expected = command(arguments, "--checkpoint", reference).json
    assert saved(path)[1]
    np.testing.assert_equal(saved(path)[1], saved(reference)[1])
    for row, wanted in zip(document["results"], expected["results"], strict=True):
        for name in ("energy", "specific_heat"):
            assert row[name]["value"] == pytest.approx(wanted[name]["value"], rel=1e-5)
            assert row[name]["error"] == pytest.approx(wanted[name]["error"], rel=1e-3)


def test_a_run_moves_from_three_devices_to_two(launch, tmp_path):
    path = tmp_path / "run.ckpt"
    output(launch(f"{JOB} --sweeps 370", "--checkpoint", path, n_devices=3))
    document = json.loads(output(launch(SHORT, "--checkpoint", path, n_devices=2)))
    assert document["config"]["devices"].startswith("2 ")
    assert_same(document, path, SHORT)


def test_two_processes_give_the_same_result_and_only_the_first_prints(launch, tmp_path):
    path = tmp_path / "run.ckpt"
    first, second = map(output, launch_pair(launch, SHORT, "--checkpoint", path))
    assert second == ""
    assert_same(json.loads(first), path, SHORT)


def test_srun_makes_one_job_of_its_tasks_and_gives_each_one_gpu(launch):
    program = """
import jax
from jaxmc.cli import runtime
with runtime.running("cpu") as is_leader:
    print(is_leader, jax.process_index(), jax.device_count(), jax.config.values["jax_cuda_visible_devices"])
"""
    port = free_loopback_port()
    step = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2"}
    loopback = {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    tasks = [launch("", program=("-c", program), SLURM_PROCID=i, SLURM_LOCALID=i, **step, **loopback) for i in "01"]
    assert [output(task).split() for task in tasks] == [["True", "0", "2", "0"], ["False", "1", "2", "1"]]


def test_diffusion_on_three_devices_finds_the_ground_state_as_on_one(launch):
    job = "dmc linear-well --populations 16 --walkers 64 --json"
    several = json.loads(output(launch(job, n_devices=3)))
    assert several["config"]["devices"].startswith("3 ")
    energy = several["results"][-1]["energy"]
    assert_within(mc.Estimate(energy["value"], energy["error"]), 2.338107, most_error=0.001)
    assert energy["flags"] == []
    for row, wanted in zip(several["results"], command(job).json["results"], strict=True):
        assert row["energy"]["value"] == pytest.approx(wanted["energy"]["value"], rel=1e-5)
        assert row["energy"]["error"] == pytest.approx(wanted["energy"]["error"], rel=1e-2)


def test_when_one_process_dies_the_other_says_so_and_the_checkpoint_stands(launch, tmp_path):
    path = tmp_path / "run.ckpt"
    survivor, victim = launch_pair(launch, ENDLESS, "--checkpoint", path)
    wait_for_step(survivor, path, 301)
    victim.kill()
    _, err = survivor.communicate(timeout=300)
    assert survivor.returncode == 1
    assert "lost contact with another process" in err
    assert saved(path)[0]["step"] > 300


def test_kills_in_warmup_and_while_saving_then_a_sigterm_change_nothing(launch, tmp_path):
    path = tmp_path / "run.ckpt"
    job = JOB.replace("300", "20000") + " --sweeps 40000"
    # Saving after every round keeps the process in or near a write whenever the signal comes.
    for number, step in ((signal.SIGKILL, 1), (signal.SIGKILL, 20_001), (signal.SIGTERM, 30_000)):
        process = launch(job, "--checkpoint-every", 0, "--checkpoint", path)
        wait_for_step(process, path, step)
        process.send_signal(number)
        _, err = process.communicate(timeout=300)
    assert (process.returncode, "stopped and saved" in err) == (128 + signal.SIGTERM, True)
    assert saved(path)[0]["step"] < 60_000
    assert command(job, "--checkpoint", path).json["results"] == command(job).json["results"]


@pytest.mark.parametrize(
    "job",
    [
        "ising --shape 16x16 --temperature 3,4 --chains 2048 --sweeps 200 --warmup 200",
        "vmc linear-well --k 0.8,1 --chains 32768",
    ],
    ids=["ising", "vmc"],
)
def test_two_processes_report_and_draw_a_state_that_neither_holds(launch, tmp_path, job):
    first, _ = map(output, launch_pair(launch, job, "--json", "--plot", tmp_path / "figure.png"))
    assert (tmp_path / "figure.png").stat().st_size > 10_000
    for row in json.loads(first)["results"]:
        assert abs(row["energy"]["value"] - row["exact"]["energy"]) < 4 * row["energy"]["error"] < 0.01
