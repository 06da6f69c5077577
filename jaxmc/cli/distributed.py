"""Joins the processes of a multi-host job, and ends this one clearly if another dies."""

import contextlib
import ipaddress
import os
import re
import sys
from collections.abc import Iterator

import jax

from jaxmc.cli import parsing


def count_slurm_tasks() -> int:
    """Those that `srun` started together with this one. A batch script is itself one, whatever it has reserved."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


@contextlib.contextmanager
def joined(coordinator: str | None, processes: str | None, process_id: str | None) -> Iterator[None]:
    given = {"--coordinator": coordinator, "--processes": processes, "--process-id": process_id}
    if coordinator is not None and processes is not None and process_id is not None:
        _join(
            coordinator, parsing.count("--processes", processes), parsing.integer("--process-id", process_id, minimum=0)
        )
    elif count_slurm_tasks() > 1 and processes is None and process_id is None:
        bind_address = None if coordinator is None else _bind_address(coordinator)
        jax.distributed.initialize(coordinator, cluster_detection_method="slurm", coordinator_bind_address=bind_address)
    elif any(value is not None for value in given.values()):
        missing = next(name for name, value in given.items() if value is None)
        raise ValueError(f"{missing} is missing; give all of {', '.join(given)}, or none")
    if not jax.distributed.is_initialized():
        yield
        return
    # On JAX 0.12, a process that loads a program from the cache deadlocks with one that has just compiled it.
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        with _only_python_on_stdout():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("gloo|nccl|socket|connection|unavailable", str(error), re.IGNORECASE):
            raise
        print(
            f"jaxmc: error: lost contact with another process ({str(error).splitlines()[0]}); "
            "any checkpoint stands, so start all the processes again to resume",
            file=sys.stderr,
            flush=True,
        )
        os._exit(1)  # A normal exit would wait for the dead process at a barrier.


@contextlib.contextmanager
def _only_python_on_stdout() -> Iterator[None]:
    """Gloo announces its connections on standard output, which would spoil the JSON."""
    sys.stdout.flush()
    with open(os.dup(1), "w") as ours, open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(ours):
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(ours.fileno(), 1)


def _join(coordinator: str, n_processes: int, index: int) -> None:
    bind_address = _bind_address(coordinator)
    if index >= n_processes:
        raise ValueError(f"--process-id is {index}; use a number from 0 to {n_processes - 1}")
    jax.distributed.initialize(
        coordinator, n_processes, index, cluster_detection_method="deactivate", coordinator_bind_address=bind_address
    )


def _bind_address(coordinator: str) -> str | None:
    """Where process 0 listens. None leaves it to JAX: at JAX_COORDINATOR_BIND_ADDRESS, or else on every interface.

    A host's name will not do, since many map their own to 127.0.1.1, which no other host can reach. A job that is
    meant for one machine stays closed to the network.
    """
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit() or int(port) > 65535:
        raise ValueError(f"--coordinator is {coordinator!r}; use HOST:PORT, such as 127.0.0.1:8476")
    return coordinator if _is_loopback(host) and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ else None


def _is_loopback(host: str) -> bool:
    """Judged as it is written, without looking the name up."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
