"""Run compiled chains side by side, with a progress bar, and stop cleanly on Ctrl-C."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event

from bsem_pymc.errors import warn
from bsem_pymc.sampling.settings import Settings

_ROUND_SECONDS = 0.2
_QUIET_SECONDS = 1.5


class _CompileNotice(event.Listener):
    """Explains the pause when a kernel is not in the cache."""

    shown = False

    def on_start(self, _: Any) -> None:
        if not _CompileNotice.shown:
            _CompileNotice.shown = True
            print("Compiling the samplers for this machine. This happens once.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compilation(enabled: bool) -> Iterator[None]:
    with event.install_listener("numba:compile", _CompileNotice()) if enabled else ExitStack():
        yield


class Progress(ExitStack):
    """A bar on standard error that appears only once the work has taken a while."""

    def __init__(self, label: str, total: int, enabled: bool) -> None:
        super().__init__()
        self.label, self.total, self.enabled = label, total, enabled
        self.began = math.inf  # The clock starts after the first step, which may have compiled.
        self.bar: Any = None

    def show(self, done: int) -> None:
        now = time.perf_counter()
        self.began = min(self.began, now)
        if self.bar is None and self.enabled and now - self.began > _QUIET_SECONDS:
            from rich import console, progress

            self.bar = self.enter_context(progress.Progress(console=console.Console(stderr=True)))
            self.bar.add_task(self.label, total=self.total)
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], completed=done)


def run_chains(
    advance: Callable[[int, int, int], None], draws: int, settings: Settings, label: str
) -> int:
    """Call ``advance(chain, start, end)`` until every chain has its draws, and return their number.

    Chains move in rounds, so that after Ctrl-C they are equally long. Kernels release the GIL, so
    threads run them in parallel. How the draws are cut into rounds does not change them.
    """
    done, length = 0, 16

    def work(worker: int, start: int, end: int) -> None:
        for chain in range(worker, settings.chains, settings.cores):
            advance(chain, start, end)

    with (
        ThreadPoolExecutor(settings.cores) as pool,
        Progress(label, draws, settings.progressbar) as progress,
    ):
        try:
            while done < draws:
                began, end = time.perf_counter(), min(done + length, draws)
                others = [
                    pool.submit(work, worker, done, end) for worker in range(1, settings.cores)
                ]
                work(0, done, end)
                for future in wait(others).done:
                    future.result()
                done, growth = end, _ROUND_SECONDS / max(time.perf_counter() - began, 1e-6)
                length = max(1, int(length * min(growth, 50)))
                progress.show(done)
        except KeyboardInterrupt:
            if label == "Tuning" or not done:
                raise
            warn(
                f"Interrupted: returning the {done} draws that each chain had reached, of {draws}."
            )
    return done
