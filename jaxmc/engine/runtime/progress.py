"""A progress bar on standard error, for terminals and notebooks."""

import contextlib
import time
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(label: str, unit: str, *, enabled: bool) -> Iterator[Callable[[int, int], None]]:
    """Yields ``show(done, total)``, which does nothing when output is piped."""
    if not enabled:
        yield lambda done, total: None
        return
    # Imported here because rich is slow to load, and most runs show no bar.
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[rate]}", markup=False),
        TimeRemainingColumn(),
    )
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=hidden, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=None, rate="compiling")
        first: list[tuple[int, float]] = []

        def show(done: int, total: int) -> None:
            rate = ""
            if not first:
                # The first report follows compilation or a resume; neither belongs in the rate.
                first.append((done, time.monotonic()))
                bar.reset(task, total=total, completed=done)
            elif (elapsed := time.monotonic() - first[0][1]) > 0:
                rate = f"{(done - first[0][0]) / elapsed:,.3g} {unit}/s"
            bar.update(task, completed=done, total=total, rate=rate)

        yield show
