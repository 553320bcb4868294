"""For any call that takes a while: a progress bar, or a clock if it has no steps to count."""

import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from threading import Event, Thread
from typing import Any

_QUIET_SECONDS = 1.5


class Progress(ExitStack):
    """A bar on standard error that appears only once the work has taken a while."""

    is_taken = False  # The line, by another bar.

    def __init__(self, label: str, total: int, enabled: bool) -> None:
        super().__init__()
        self.label, self.total, self.enabled = label, total, enabled
        self.began = math.inf  # The clock starts after the first step, which may have compiled.
        self.bar: Any = None

    def show(self, done: int) -> None:
        now = time.perf_counter()
        self.began = min(self.began, now)
        if self.enabled and not Progress.is_taken and now - self.began > _QUIET_SECONDS:
            from rich import console, progress

            Progress.is_taken = True
            self.callback(setattr, Progress, "is_taken", False)
            self.bar = self.enter_context(progress.Progress(console=console.Console(stderr=True)))
            self.bar.add_task(self.label, total=self.total)
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], completed=done)


def with_clock[**P, R](label: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function show how long it has run, if a terminal or a notebook is there to watch."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def watched(*args: P.args, **kwargs: P.kwargs) -> R:
            if not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
                return function(*args, **kwargs)
            done = Event()
            clock = Thread(target=_tick, args=(label, done), daemon=True)
            clock.start()
            try:
                return function(*args, **kwargs)
            finally:
                done.set()
                clock.join()

        return watched

    return decorate


def _tick(label: str, done: Event) -> None:
    """Each text returns to the start of its line, so that the next one or a warning covers it."""
    began, text = time.perf_counter(), ""
    while not done.wait(_QUIET_SECONDS):
        if not Progress.is_taken:
            text = f"{label}: {time.perf_counter() - began:.0f} s"
            print(text, end="\r", file=sys.stderr, flush=True)
    if text:
        print(" " * len(text), end="\r", file=sys.stderr, flush=True)
