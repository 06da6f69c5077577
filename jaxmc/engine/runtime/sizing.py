"""Tells a dry run or a check how large a job is, without running it."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any


@dataclasses.dataclass
class Size:
    """
    Attributes:
        n_bytes: The memory that it needs, on all its devices together.
        n_chain_steps: Its steps times its chains.
        n_at_once: The chains or draws that one worker advances side by side.
        steps_in_round: The most steps between two chances to save.
        compile_programs: Returns the compiled programs of its rounds, by name.
        steps_in_piece: Those of the launch of fixed length in which a GPU takes what fills no chunk, or 0.
        compile_pieces: Returns the programs of such launches.
    """

    n_bytes: float = 0
    n_chain_steps: int = 0
    n_at_once: int = 0
    steps_in_round: int = 0
    compile_programs: Callable[[], dict[str, Any]] = dict
    steps_in_piece: int = 0
    compile_pieces: Callable[[], dict[str, Any]] = dict


class _Sized(BaseException):
    """Unwinds a job that was started only to be measured."""


_size: contextvars.ContextVar[Size | None] = contextvars.ContextVar("size", default=None)


@contextlib.contextmanager
def sizing() -> Iterator[Size]:
    """Within this block a job ends when it reaches the driver, leaving its size behind."""
    token = _size.set(size := Size())
    try:
        with contextlib.suppress(_Sized):
            yield size
    finally:
        _size.reset(token)


def is_sizing() -> bool:
    return _size.get() is not None


def stop_if_sizing(found: Size) -> None:
    if (size := _size.get()) is not None:
        vars(size).update(vars(found))
        raise _Sized
