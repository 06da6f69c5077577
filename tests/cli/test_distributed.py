"""What JAX is asked to do on a cluster. It is mocked, so nothing here opens a socket."""

import inspect
from unittest import mock

import jax
import pytest

from jaxmc.cli import distributed
from tests.helpers import command

# The fourth task on the second node of slurm.sbatch.
SRUN = {
    "SLURM_JOB_ID": "4242",
    "SLURM_STEP_NODELIST": "node[07-08]",
    "SLURM_NTASKS": "8",
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_PROCID": "7",
    "SLURM_LOCALID": "3",
}


@pytest.fixture
def join(monkeypatch):
    """Returns the arguments that JAX got, apart from those left to it, or None if it was not called."""
    signature = inspect.signature(jax.distributed.initialize)
    monkeypatch.setattr(jax.distributed, "initialize", initialize := mock.Mock())
    for name in (*SRUN, "JAX_COORDINATOR_BIND_ADDRESS"):
        monkeypatch.delenv(name, raising=False)

    def join(coordinator=None, processes=None, process_id=None, **environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        with distributed.joined(coordinator, processes, process_id):
            pass
        if not initialize.called:
            return None
        given = signature.bind(*initialize.call_args.args, **initialize.call_args.kwargs).arguments
        return {name: value for name, value in given.items() if value is not None}

    return join


def test_under_srun_jax_finds_the_coordinator_the_rank_and_the_gpu(join):
    assert join(**SRUN) == {"cluster_detection_method": "slurm"}


def test_under_srun_only_the_coordinator_may_be_given(join):
    assert join("node07-ib:99", **SRUN) == {"cluster_detection_method": "slurm", "coordinator_address": "node07-ib:99"}
    with pytest.raises(ValueError, match="HOST:PORT"):
        join("node07", **SRUN)
    with pytest.raises(ValueError, match="--process-id is missing"):
        join("node07:99", "8", **SRUN)


def test_all_three_options_overrule_srun(join):
    wanted = {"coordinator_address": "node07:99", "num_processes": 2, "process_id": 1}
    assert join("node07:99", "2", "1", **SRUN) == {**wanted, "cluster_detection_method": "deactivate"}


@pytest.mark.parametrize(
    "environment",
    [{}, {"SLURM_JOB_ID": "4242", "SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, {**SRUN, "SLURM_STEP_NUM_TASKS": "1"}],
    ids=["no cluster", "the batch script", "a step of one task"],
)
def test_one_task_waits_for_no_other(join, environment):
    assert join(**environment) is None


@pytest.mark.parametrize("host", ["node07", "10.0.0.7", "[fd00::7]", "localhost.example"])
def test_the_coordinator_of_several_hosts_listens_where_jax_chooses(join, host):
    assert "coordinator_bind_address" not in join(f"{host}:99", "2", "0")


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::1]"])
def test_a_coordinator_on_loopback_listens_only_there_unless_jax_is_told_otherwise(join, host):
    assert join(f"{host}:99", "2", "0")["coordinator_bind_address"] == f"{host}:99"
    assert "coordinator_bind_address" not in join(f"{host}:99", "2", "0", JAX_COORDINATOR_BIND_ADDRESS="127.0.0.2:99")


def test_check_refuses_several_tasks(join):
    join(**SRUN)
    command("check").assert_refused("8 tasks", "--ntasks=1")
