"""The one driver: blocks, threads, devices, warm-up, progress and checkpoints."""

from jaxmc.engine.runtime.checkpoint import CheckpointError
from jaxmc.engine.runtime.options import ChainOptions, RunOptions

__all__ = ["ChainOptions", "CheckpointError", "RunOptions"]
