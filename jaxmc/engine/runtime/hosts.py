"""Agreement between hosts: the processes of a `jax.distributed` job."""

import jax
import numpy as np

_MOST_GATHERED_BYTES = 2**26


def is_leader() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def largest_on_any_host(values: np.ndarray) -> np.ndarray:
    """The elementwise maximum over processes. Clocks and signals differ between them, but decisions must not."""
    if jax.process_count() == 1:
        return values
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(values.astype(np.int32))).max(0)


def broadcast(values: np.ndarray, source: int) -> np.ndarray:
    """The `values` of the process numbered `source`. The others pass any of the same shape and dtype."""
    from jax.experimental import multihost_utils

    # A broadcast adds zeros to them, which as floats would turn -0 into 0.
    raw = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    if jax.default_backend() == "cpu":
        # On JAX 0.12, that sum can hang between CPUs, as when a checkpoint is saved. Gathering does not.
        n_parts = -(-raw.size * jax.process_count() // _MOST_GATHERED_BYTES) or 1
        parts = np.array_split(raw, n_parts)
        received = np.concatenate([multihost_utils.process_allgather(part)[source].copy() for part in parts])
    else:
        received = multihost_utils.broadcast_one_to_all(raw, is_source=jax.process_index() == source)
    return np.asarray(received, np.uint8).view(values.dtype).reshape(values.shape)
