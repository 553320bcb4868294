"""Compile each kernel once, and let the others call it.

numba copies a function into every function that calls it, and optimises it again there. A kernel
six calls deep is compiled six times, and again for each new kind of sweep. Here a caller holds only
its callees' names, as in C, so a callee must be loaded first. `cache` sees to that.
"""

from importlib import import_module
from typing import Any, NamedTuple

from llvmlite.binding import parse_assembly
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher


class Callee(NamedTuple):
    """One compiled form of a kernel."""

    module: str
    name: str
    arguments: tuple[Any, ...]
    symbol: str

    def load(self) -> bool:
        """Return whether it has the symbol that its caller expects. After a race it may not."""
        kernel = getattr(import_module(self.module), self.name)
        if self.arguments not in kernel.overloads:
            kernel.compile(self.arguments)
        return kernel.overloads[self.arguments].fndesc.mangled_name == self.symbol


def callees(library: Any) -> list[Callee]:
    """The kernels that some compiled code calls, itself or through what was copied into it."""
    found = list(getattr(library, "callees", ()))
    for linked in library._linking_libraries:
        found += [linked.callee] if hasattr(linked, "callee") else callees(linked)
    return list(dict.fromkeys(found))


class SeparatelyCompiled(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile a form for each constant that is passed, such as True and False."""
        return super().get_call_template([types.unliteral(kind) for kind in args], kws)

    @global_compiler_lock
    def compile(self, sig: Any) -> Any:
        entry = super().compile(sig)
        if not self.targetoptions["forceinline"]:
            form, function = self.overloads[tuple(sig)], self.py_func
            symbol = form.fndesc.mangled_name
            form.library.callee = Callee(function.__module__, function.__name__, tuple(sig), symbol)
            form.library._shared_module = parse_assembly("")  # It is what callers would copy.
        return entry
