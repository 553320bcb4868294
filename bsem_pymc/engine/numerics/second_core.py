"""On first use, compile some kernels in another process, which leaves them in the cache.

This process meanwhile compiles those that it needs first. It never waits for the other: what it
does not find in the cache, it compiles itself.
"""

import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numba

_HELPER = """
import gc, pickle, sys
gc.disable()
sys.path[:] = pickle.load(sys.stdin.buffer)
for kernel, arguments in pickle.load(sys.stdin.buffer):
    kernel.inner.compile(arguments)
"""


def is_cold(kernel: Any) -> bool:
    """Whether a cache could hold this kernel, and does not."""
    return (
        not numba.config.DISABLE_JIT and not kernel.inner.overloads and kernel.inner.is_uncached()
    )


def compile_aside(calls: Sequence[tuple[Any, tuple[Any, ...]]]) -> None:
    """Each call is a kernel, with arguments like those that other kernels will give it."""
    jobs = [(kernel, tuple(map(numba.typeof, arguments))) for kernel, arguments in calls]
    message = pickle.dumps(sys.path) + pickle.dumps(jobs)

    def run() -> None:
        with suppress(OSError):
            # -P keeps the working folder off the path, where a pickle.py of the user's would run.
            command = [sys.executable, "-P", "-c", _HELPER]
            subprocess.run(command, input=message, capture_output=True)

    threading.Thread(target=run, daemon=True).start()
