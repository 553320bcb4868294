"""Work on draws in batches, which stay in the processor's cache and can share its cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any

from bsem_pymc.limits import usable_cores
from bsem_pymc.progress import Progress

_AT_ONCE = 400_000  # Numbers.


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread_each() -> AbstractContextManager[Any]:
    """For our own threads, beside which those of BLAS would only compete."""
    return _libraries().limit(limits=1, user_api="blas")


def for_batches(work: Callable[[slice], None], count: int, numbers: float, label: str) -> None:
    """Call `work` on slices of `count` draws, of which each takes some `numbers`.

    The first batch runs alone, so it can make room for the rest. Ctrl-C stops between batches.
    """
    length = 1 + int(_AT_ONCE / numbers) if numbers else count
    first, *rest = (slice(start, min(start + length, count)) for start in range(0, count, length))
    work(first)
    if not rest:
        return
    with one_thread_each(), Progress(label, count, True) as progress:
        pool = ThreadPoolExecutor(usable_cores())
        try:
            for at, job in [(at, pool.submit(copy_context().run, work, at)) for at in rest]:
                job.result()
                progress.show(at.stop)
        finally:
            pool.shutdown(cancel_futures=True)
