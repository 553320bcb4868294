"""Compile each kernel once, and let the others call it.

numba copies a function into every function that calls it, and optimises it again there. A kernel
six calls deep is compiled six times, and again for each new kind of sweep. Here a caller holds only
its callees' names, as in C, so a callee must be loaded first. `cache` sees to that.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from llvmlite.binding import create_pass_builder, create_pipeline_tuning_options, parse_assembly
from numba import types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import AnnotateTypes, IRLegalization, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from bsem_pymc.engine.numerics.cache import Callee, SharedCache
from bsem_pymc.interrupts import uninterrupted


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes millions of objects, and the collector would go over them many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel(CPUDispatcher):
    """What Python calls. Other kernels call `inner`, which needs no code to unpack objects."""

    _cache: Any

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_Pipeline)

    @cached_property
    def inner(self) -> "Kernel":
        return _Inner(self.py_func, self.targetoptions | {"no_cpython_wrapper": True})

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return self.inner.get_call_template(args, kws)

    def get_overload(self, sig: Any) -> Any:
        return self.inner.get_overload(sig)

    def is_uncached(self) -> bool:
        self._open_cache()
        return isinstance(self._cache, SharedCache) and self._cache.is_empty()

    @global_compiler_lock
    def compile(self, sig: Any) -> Any:
        self._open_cache()
        # LLVM calls back into Python, and would crash if that were stopped.
        with uninterrupted(), _without_collecting():
            return super().compile(sig)

    def _open_cache(self) -> None:
        if isinstance(self._cache, NullCache):  # Most kernels are never used, so not till now.
            with suppress(RuntimeError):  # If no folder can be written, each process compiles.
                self._cache = SharedCache(self.py_func, type(self).__name__)

    def __reduce__(self) -> str:
        return self.py_func.__name__


class _Inner(Kernel):
    get_overload = CPUDispatcher.get_overload

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile a form for each constant that is passed, such as True and False."""
        return CPUDispatcher.get_call_template(self, list(map(types.unliteral, args)), kws)

    @global_compiler_lock
    def compile(self, sig: Any) -> Any:
        entry = super().compile(sig)
        if not self.targetoptions["forceinline"]:
            form, function = self.overloads[tuple(sig)], self.py_func
            symbol = form.fndesc.mangled_name
            form.library.callee = Callee(function.__module__, function.__name__, tuple(sig), symbol)
        return entry


class _Library(JITCodeLibrary):
    """One round of optimisation. numba makes three, to remove reference counts that we lack."""

    is_called_by_name = is_copied = False

    def _get_module_for_linking(self) -> Any:
        """What a caller copies."""
        return parse_assembly("") if self.is_called_by_name else super()._get_module_for_linking()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Unrolled loops take half as long again to compile, and ours are too short to gain."""
        tuning = create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_vectorization = not self.is_copied  # Its callers will do that.
        builder = create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Pipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), function.__qualname__)
        if state.flags.no_cpython_wrapper:
            state.library.is_copied = state.flags.forceinline
            state.library.is_called_by_name = not state.flags.forceinline
        state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        """Without the slow passes for closures, whole-array expressions and annotated source.

        The last that goes would write a ``del`` for each value, whose only use is reference counts.
        """
        (pipeline,) = super().define_pipelines()
        idle = [InlineClosureLikes, NopythonRewrites, AnnotateTypes]
        if not self.state.flags.nrt:
            idle.append(IRLegalization)
        pipeline.passes = [entry for entry in pipeline.passes if entry[0] not in idle]
        return [pipeline]

    def _compile_bytecode(self) -> Any:
        self.state.func_id.unique_id = 0  # So that a symbol is the same in every process.
        return super()._compile_bytecode()
