"""The one driver: blocks, threads, devices, warm-up, progress and checkpoints."""

from jaxmc.engine.checkpoint import CheckpointError
from jaxmc.engine.options import ChainOptions, RunOptions

__all__ = ["ChainOptions", "CheckpointError", "RunOptions"]
