"""How kernels are compiled: cached on disk, free of the GIL, and without bounds checks."""

import re
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from bsem_pymc.engine.numerics.deferred import Deferred
from bsem_pymc.engine.numerics.linking import Kernel

_ROOT = Path(__file__).parents[3]

# An index of this type spares numba's test for negative ones, which slows the innermost loops.
unsigned: Any = np.uintp


class _Flags(set[str]):
    """Symbols are named after its text, which for a plain set differs between processes."""

    def __repr__(self) -> str:
        return repr(sorted(self))

    def copy(self) -> "_Flags":
        return _Flags(self)


# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": _Flags({"reassoc", "contract", "arcp"}),
}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that writes into arrays it is given and allocates none.

    Such a function needs no reference counts, whose atomic updates would cost more than the
    arithmetic of a small model. numba refuses to compile one that does allocate.
    """
    return _compile(function, _nrt=False, forceinline=False)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` so short that it is copied into its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def deferred[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that many models never reach, and which is compiled only when one does."""
    return _compile(function, Deferred, _nrt=False, forceinline=False)


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that may create arrays."""
    return _compile(function, _nrt=True, forceinline=False)


def compiled_for(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel for arguments of exactly these types, which it does not check again.

    The check takes about a microsecond for each handle, which is much of a small model's sweep.
    """
    if numba.config.DISABLE_JIT:
        return function
    return function.compile(tuple(map(numba.typeof, arguments)))


def bound(function: Any, *arguments: Any) -> Callable[[], Any]:
    """The same, with the arguments given."""
    return partial(compiled_for(function, *arguments), *arguments)


def _compile(function: Any, kind: type[Kernel] = Kernel, **options: bool) -> Any:
    # numba's cache notices a change to a function's own file, but not to a file that it calls
    # into. The cache is filed under the function's name, so the name carries both.
    sources = _fingerprint(function.__module__) + _fingerprint(f"{__package__}.handle")
    function.__qualname__ += f"_{sources:x}"
    if numba.config.DISABLE_JIT:
        return function
    return kind(function, _OPTIONS | options)


@cache
def _fingerprint(module: str) -> int:
    """Checksum of a module's source, and of that of all our modules which it imports."""
    source = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    if re.search(rb"^( *import bsem_pymc| +from bsem_pymc| *from \.)", source, re.MULTILINE):
        raise ImportError(
            f"{module} must import our modules at its top, as 'from bsem_pymc.module import name'. "
            "The cache of compiled code would not notice a change in any other import."
        )
    found = re.findall(rb"^from (bsem_pymc[\w.]+) import", source, re.MULTILINE)
    return zlib.crc32(source + repr([_fingerprint(name.decode()) for name in found]).encode())
