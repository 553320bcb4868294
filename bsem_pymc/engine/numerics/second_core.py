"""On first use, compile some kernels in another process, which leaves them in the cache.

This process meanwhile compiles those that it needs first. It never waits for the other: what it
does not find in the cache, it compiles itself.
"""

import pickle
import sys
import threading
from collections.abc import Callable
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import numba

type Calls = list[tuple[Any, tuple[Any, ...]]]  # Kernels, with arguments as they will be given.

_HELPER = """
import gc, pickle, sys
gc.disable()
sys.path[:] = sys.argv[1:]
import numba, bsem_pymc.engine.kernels.sweep
numba.core.registry.cpu_target.target_context.refresh()
for kernel, arguments in pickle.load(sys.stdin.buffer):
    kernel.inner.compile(arguments)
"""


def is_cold(kernel: Any) -> bool:
    """Whether a cache could hold this kernel, and does not."""
    return (
        not numba.config.DISABLE_JIT and not kernel.inner.overloads and kernel.inner.is_uncached()
    )


def compile_aside(calls: Callable[[], Calls]) -> None:
    """The helper starts up while `calls` is worked out."""
    # -P keeps the working folder off the path, where a pickle.py of the user's would run.
    command = [sys.executable, "-P", "-c", _HELPER, *map(str, sys.path)]
    try:
        helper = Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
    except OSError:
        return
    message = b""  # With none, the helper ends.
    try:
        jobs = [(kernel, tuple(map(numba.typeof, arguments))) for kernel, arguments in calls()]
        message = pickle.dumps(jobs)
    finally:
        threading.Thread(target=helper.communicate, args=[message], daemon=True).start()
