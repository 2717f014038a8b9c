"""One line on a terminal that says what a slow call is doing. A quick call shows nothing."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.25

# Within `progress`, a list whose only item is the text to show.
_status: ContextVar[list[str] | None] = ContextVar("status", default=None)


def working_on(what: str) -> None:
    """Say what is being done now, as in "timeout 3 of 12"."""
    if (status := _status.get()) is not None:
        status[0] = what


@contextlib.contextmanager
def progress(what: str) -> Iterator[None]:
    """Show the status from 2 s on, if standard error is a terminal. The outermost block draws it."""
    stream = sys.stderr
    if _status.get() is not None or stream is None or not stream.isatty():
        working_on(what)
        yield
        return
    status, start, finished = [what], time.monotonic(), threading.Event()

    def draw() -> None:
        width = shutil.get_terminal_size().columns - 1
        while not finished.wait(_REDRAW_SECONDS):
            if (seconds := time.monotonic() - start) >= _QUIET_SECONDS:
                stream.write(f"\r{f'{seconds:.0f} s: {status[0]}':{width}.{width}}\r")
                stream.flush()
        if time.monotonic() - start >= _QUIET_SECONDS:
            stream.write(f"\r{'':{width}}\r")

    token, drawing = _status.set(status), threading.Thread(target=draw, daemon=True)
    drawing.start()
    try:
        yield
    finally:
        finished.set()
        drawing.join()
        _status.reset(token)
