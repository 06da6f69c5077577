"""The options that every job passes to the driver, under the same names."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jaxmc._core import checks
from jaxmc.stats.tolerance import Tolerance


class RunOptions(TypedDict, total=False):
    """How a job runs. None of these changes its result beyond rounding.

    Attributes:
        progress: Show a bar with the rate and the time left, if there is a terminal or a notebook.
        checkpoint: A file to save to and to resume from.
        checkpoint_every: Seconds between saves; 60 by default.
        devices: The devices to spread over. By default all of them, or under `jit` the one that runs it.

    >>> options: mc.engine.RunOptions = {"progress": True, "checkpoint": "scan.ckpt"}
    """

    progress: bool
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float
    devices: Sequence[Any] | None


class ChainOptions(RunOptions, total=False):
    """`RunOptions`, and those that only Markov chains have.

    Attributes:
        block_size: Chains that advance together; by default as many as fit in the cache.
        rtol: Stop once the standard error is within ``atol + rtol * abs(value)``. The step count is then a cap.
        atol: See `rtol`.

    >>> options: mc.engine.ChainOptions = {"atol": 1e-3}
    """

    block_size: int | None
    rtol: float | None
    atol: float | None


@dataclasses.dataclass(frozen=True)
class Options:
    """Checked options, with their defaults. No user sets `stage`, the `Stage` of a longer job that this one is."""

    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0
    devices: Sequence[Any] | None = None
    block_size: int | None = None
    rtol: float | None = None
    atol: float | None = None
    stage: Any = None

    @property
    def tolerance(self) -> Tolerance | None:
        if self.rtol is None and self.atol is None:
            return None
        return Tolerance(0.0 if self.rtol is None else self.rtol, 0.0 if self.atol is None else self.atol)


def read_options(given: Mapping[str, Any], allowed: type = ChainOptions) -> Options:
    for name in given:
        try:
            checks.choice("keyword", name, allowed.__annotations__)
        except ValueError as error:
            raise TypeError(f"unexpected {error}") from None
    options = Options(**given)
    checks.non_negative("checkpoint_every", options.checkpoint_every)
    for name in ("rtol", "atol"):
        if given.get(name) is not None:
            checks.non_negative(name, given[name])
    if options.devices is not None and (isinstance(options.devices, str | int) or not len(options.devices)):
        raise ValueError(f"devices is {options.devices!r}; pass a list of devices, such as jax.devices()")
    return dataclasses.replace(
        options,
        devices=None if options.devices is None else tuple(options.devices),
        block_size=None if options.block_size is None else checks.count("block_size", options.block_size),
    )


def refuse_host_options(options: Options) -> None:
    """Under a transformation there is no moment at which to draw a bar or write a file."""
    for name in ("progress", "checkpoint"):
        if getattr(options, name):
            raise ValueError(
                f"{name} is {getattr(options, name)!r}, which cannot work under jit, vmap or grad; "
                "call the function directly, as it compiles its own loops"
            )
