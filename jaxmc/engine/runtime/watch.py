"""What happens between two rounds of a long job: progress, periodic saves, and a clean stop on a signal."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc._core.files import why_unwritable
from jaxmc.engine.runtime import checkpoint
from jaxmc.engine.runtime.checkpoint import CheckpointError, Saved, Snapshot
from jaxmc.engine.runtime.hosts import is_leader, largest_on_any_host
from jaxmc.engine.runtime.options import Options
from jaxmc.engine.runtime.progress import progress_bar


class Stopped(SystemExit):
    """A job has saved on SIGTERM. An experiment tells that from a user's own `sys.exit`."""


class Watch:
    """A context manager around one job, which calls `tick` after every round and `save` at the end.

    Args:
        options: Whether to show progress, and where to save.
        label: The job's name.
        unit: What the counts given to `tick` are of.
        settings: Returns, as JSON, all that a checkpoint must share with this job. Called only if there is one.

    Attributes:
        saved: The checkpoint to carry on from, if there is one.
    """

    def __init__(self, options: Options, label: str, unit: str, settings: Callable[[], dict[str, Any]]) -> None:
        self._options = options
        self._label = label
        self._unit = unit
        self._path = None if options.checkpoint is None else Path(options.checkpoint)
        self._settings = {} if self._path is None else {"job": label, **settings()}
        self._signal = 0
        self.saved: Saved | None = None

    def __enter__(self) -> "Watch":
        with contextlib.ExitStack() as stack:
            if self._path is not None:
                self.saved = self._open(self._path, stack)
                stack.enter_context(self._catch_signals())
            enabled = self._options.progress and is_leader()
            self._show = stack.enter_context(progress_bar(self._label, self._unit, enabled=enabled))
            self._stack = stack.pop_all()
        self._last_save = time.monotonic()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.close()

    def tick(self, done: int, total: int, snapshot: Callable[[], Snapshot]) -> None:
        """Report progress, save if it is time, and stop if a signal came."""
        self._show(done, total)
        if self._path is not None:
            due = time.monotonic() - self._last_save >= self._options.checkpoint_every
            if largest_on_any_host(np.array([due or self._signal > 0])).any():
                self.save(snapshot)

    def save(self, snapshot: Callable[[], Snapshot]) -> None:
        if self._path is None:
            return
        path = self._path
        _fail_together(lambda: checkpoint.write(path, self._settings, snapshot()), path)
        self._last_save = time.monotonic()
        if received := int(largest_on_any_host(np.array([self._signal]))[0]):
            if is_leader():
                print(f"jaxmc: stopped and saved to {path}; run the same again to carry on", file=sys.stderr)
            raise KeyboardInterrupt if received == signal.SIGINT else Stopped(128 + received)

    def _open(self, path: Path, stack: contextlib.ExitStack) -> Saved | None:
        """Claim the checkpoint until `stack` closes, and read it if it exists."""
        _fail_together(lambda: stack.enter_context(_claim(path)) if is_leader() else None, path)
        saved = checkpoint.read(path, self._settings) if path.exists() else None
        some_found, some_missed = largest_on_any_host(np.array([saved is not None, saved is None]))
        if some_found and some_missed:
            raise CheckpointError(f"checkpoint {path} is seen by some processes only; use a shared folder")
        return saved

    @contextlib.contextmanager
    def _catch_signals(self) -> Iterator[None]:
        def note(number: int, frame: Any) -> None:
            if self._signal and number == signal.SIGINT:
                raise KeyboardInterrupt  # A second Ctrl-C does not wait for the round to end.
            self._signal = number

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextlib.contextmanager
def _claim(path: Path) -> Iterator[None]:
    if reason := why_unwritable(path):
        raise CheckpointError(f"checkpoint {path} cannot be written ({reason}); give a file in a writable folder")
    with lock(path, "checkpoint"):
        yield


@contextlib.contextmanager
def lock(path: Path, name: str) -> Iterator[None]:
    """Keep other jobs off `path`. The system drops the lock when a process dies, so it is never stale."""
    import filelock

    try:
        held = filelock.FileLock(f"{path.resolve()}.lock").acquire(timeout=0)
    except filelock.Timeout:
        raise CheckpointError(f"{name} {path} is in use by another job; wait for it, or give another path") from None
    with held:
        yield


def _fail_together(action: Callable[[], Any], path: Path) -> None:
    """Fail on every process if the action fails on process 0, which alone touches the file."""
    failure = None
    try:
        action()
    except CheckpointError as error:
        failure = error
    if jax.process_count() > 1 and largest_on_any_host(np.array([failure is not None])).any():
        failure = failure or CheckpointError(f"checkpoint {path} failed on process 0; see its message")
    if failure:
        raise failure
