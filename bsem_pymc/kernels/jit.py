"""How kernels are compiled: cached on disk, free of the GIL, and without bounds checks."""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from bsem_pymc.kernels.cache import SharedCache

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]

# An index of this type spares numba's test for negative ones, which slows the innermost loops.
unsigned: Any = np.uintp

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "arcp"},
}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that writes into arrays it is given and allocates none.

    Such a function needs no reference counts, whose atomic updates would cost more than the
    arithmetic of a small model. numba refuses to compile one that does allocate.
    """
    return _compile(function, _nrt=False)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` so short that it is copied into its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that may create arrays."""
    return _compile(function, _nrt=True)


def _compile(function: Any, **options: bool) -> Any:
    # numba's cache notices a change to a function's own file, but not to a file that it calls
    # into. The cache is filed under the function's name, so the name carries both.
    function.__qualname__ += f"_{_fingerprint(function.__module__.rpartition('.')[2]):x}"
    compiled = numba.njit(function, **_OPTIONS, **options)
    # If no folder can be written, each process compiles for itself.
    with suppress(RuntimeError):
        compiled._cache = SharedCache(function)
    return compiled


@cache
def _fingerprint(module: str) -> int:
    """Checksum of a kernel module's source and that of the kernel modules it imports."""
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from bsem_pymc\.kernels\.(\w+) import", source, re.MULTILINE)
    if module not in ("jit", "handle", "cache"):
        imported.append(b"handle")
    return zlib.crc32(source + repr([_fingerprint(name.decode()) for name in imported]).encode())
