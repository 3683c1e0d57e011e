"""A progress bar on standard error, for runs that turn out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE_SECONDS = 1.0

ProgressOption = bool | Callable[[float], object] | None


@contextmanager
def reporter(option: ProgressOption, label: str) -> Iterator[Callable[[float], object]]:
    """What to call with the fraction done. `None` shows a bar only in a terminal."""
    if callable(option):
        yield option
        option(1.0)
        return
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (is_terminal if option is None else option):
        yield lambda done: None
        return
    show_from = time.monotonic() + (0 if option else _PATIENCE_SECONDS)
    with ExitStack() as stack:
        update: Callable[[float], object] | None = None

        def report(done: float) -> None:
            nonlocal update
            if update is None and time.monotonic() >= show_from:
                update = stack.enter_context(_bar(label, transient=not option))
            if update:
                update(done)

        yield report
        if update or option:
            report(1.0)


@contextmanager
def _bar(label: str, *, transient: bool) -> Iterator[Callable[[float], object]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=transient, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=1)
        yield lambda done: bar.update(task, completed=done)
