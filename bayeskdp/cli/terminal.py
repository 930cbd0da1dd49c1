"""What the command line shows: results on stdout; progress, warnings and errors on stderr."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bayeskdp.core.errors import RadarWarning


def one_line(text: object) -> str:
    """Names come from files, and must not move the cursor or break the line."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def say(text: object) -> None:
    print(one_line(text), flush=True)


def complain(kind: str, text: object) -> None:
    print(f"{kind}: {one_line(text)}", file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each RadarWarning once, on one line. Other libraries' warnings show only with -W or PYTHONWARNINGS."""
    seen: set[str] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, RadarWarning):
            if sys.warnoptions:
                usual(message, category, *where, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            complain("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """Yield a callback for the name of a stage and the share of it that is done. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, share: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bars:

        def report(stage: str, share: float) -> None:
            if not bars.tasks or bars.tasks[-1].description != stage:
                for finished in bars.task_ids:
                    bars.remove_task(finished)
                bars.add_task(stage, total=None)  # it pulses until a share is known, as while JAX compiles
            if share > 0:
                bars.update(bars.task_ids[-1], total=1, completed=share)

        yield report
