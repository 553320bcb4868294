"""A progress bar for any call that takes a while."""

import math
import time
from contextlib import ExitStack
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
