"""Tells a dry run how large a job is, without running it."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass
class Size:
    n_bytes: int = 0
    n_chain_steps: int = 0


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


def stop_if_sizing(n_bytes: int, n_chain_steps: int) -> None:
    if (size := _size.get()) is not None:
        size.n_bytes = n_bytes
        size.n_chain_steps = n_chain_steps
        raise _Sized
