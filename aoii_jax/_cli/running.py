"""Where a sweep runs, and its progress bar."""

import contextlib
import sys
import time
from collections.abc import Iterator

from aoii_jax._cli.options import RunOptions
from aoii_jax._sweeps.execution import ChunkRunner, ProgressCallback

_SECONDS_BETWEEN_LOG_LINES = 10


@contextlib.contextmanager
def runner(options: RunOptions) -> Iterator[ChunkRunner]:
    if options.scheduler is None:
        yield ChunkRunner(options.device, None)
        return
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "--scheduler needs dask: install the extra, as in pip install '.[dask]'"
        ) from None
    with Client(options.scheduler, set_as_default=False) as client:
        yield ChunkRunner(options.device, client)


@contextlib.contextmanager
def progress() -> Iterator[ProgressCallback]:
    """A bar on a terminal. In a log, a line now and then."""
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.BarColumn(), bars.TaskProgressColumn(), "{task.description}")
    console, start = Console(stderr=True), time.monotonic()
    logged, resumed = start, None
    with (
        bars.Progress(*columns, console=console, transient=True)
        if console.is_terminal
        else contextlib.nullcontext() as bar
    ):
        task = bar.add_task("starting", total=None) if bar else None

        def report(done: int, total: int) -> None:
            nonlocal logged, resumed
            resumed, now = done if resumed is None else resumed, time.monotonic()
            rate = (done - resumed) / max(now - start, 1e-9)
            text = f"{done:,} of {total:,} systems"
            text += f", {rate:,.0f} a second, {(total - done) / rate:,.0f} s left" if rate else ""
            if bar and task is not None:
                bar.update(task, completed=done, total=total, description=text)
            elif now - logged > _SECONDS_BETWEEN_LOG_LINES or (done == total and rate):
                print(text, file=sys.stderr)
                logged = now

        yield report
