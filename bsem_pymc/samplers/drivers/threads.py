"""Run compiled chains side by side, with a progress bar, and stop cleanly on Ctrl-C."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from threading import Event
from typing import Any

from numba.core import event

from bsem_pymc.errors import warn
from bsem_pymc.progress import Progress
from bsem_pymc.samplers.drivers.settings import Settings

_TURN_SECONDS = 0.05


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


def run_chains(
    advance: Callable[[int, int, int], None], draws: int, settings: Settings, label: str
) -> int:
    """Call ``advance(chain, start, end)`` until every chain has its draws, and return their number.

    Kernels release the GIL, so threads run them in parallel. Chains queue for short turns on
    whichever thread is free, which lets a fast core do more of the work. How the draws are cut into
    turns does not change them. After Ctrl-C, the shortest chain sets the number.
    """
    done, stopped = [0] * settings.chains, Event()
    waiting = deque((chain, 16) for chain in range(settings.chains))

    def work(show: Callable[[int], None]) -> None:
        while not stopped.is_set():
            try:
                chain, length = waiting.popleft()
            except IndexError:  # The chains that are left each have a thread.
                return
            began, end = time.perf_counter(), min(done[chain] + length, draws)
            advance(chain, done[chain], end)
            done[chain], growth = end, _TURN_SECONDS / max(time.perf_counter() - began, 1e-6)
            if end < draws:
                waiting.append((chain, max(1, int(length * min(growth, 50)))))
            show(min(done))

    def assist() -> None:
        try:
            work(lambda _: None)
        except BaseException:
            stopped.set()
            raise

    try:
        with (
            ThreadPoolExecutor(settings.cores) as pool,
            Progress(label, draws, settings.progressbar) as progress,
        ):
            try:
                others = [pool.submit(assist) for _ in range(1, settings.cores)]
                work(progress.show)
                while wait(others, timeout=0.1).not_done:
                    progress.show(min(done))
                for future in others:
                    future.result()
                progress.show(draws)
            finally:
                stopped.set()
    except KeyboardInterrupt:
        if label == "Tuning" or not min(done):
            raise
        warn(f"Interrupted: returning the {min(done)} draws that every chain reached, of {draws}.")
    return min(done)
