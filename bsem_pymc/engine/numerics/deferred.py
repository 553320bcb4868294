"""Kernels that are compiled only when a model first reaches them.

numba compiles both sides of every ``if``. So a model without restrictions would wait, on first
use, for the code that checks them. A caller of a `Deferred` kernel holds an empty pointer instead,
and asks Python to fill it the first time that it gets there.
"""

from functools import partial
from importlib import import_module
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import make_concrete_template, signature

from bsem_pymc.engine.numerics.linking import Kernel

_RETURNED = {None: types.none, float: types.float64, bool: types.boolean}


class Deferred(Kernel):
    """Its callers are compiled before it is, so its annotation must give the type it returns."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        returned = _RETURNED[self.py_func.__annotations__["return"]]
        args = tuple(map(types.unliteral, args))
        cases = [signature(returned, *args)]
        self.targetctx.insert_func_defn([(self._call, self, args)])
        return make_concrete_template("Deferred", self, cases), None, args, kws

    def get_overload(self, sig: Any) -> Any:
        return self

    def _call(self, context: Any, builder: Any, sig: Any, args: Any) -> Any:
        """The machine code of a call."""
        convention, python = context.call_conv, context.get_python_api(builder)
        slot = cgutils.add_global_variable(builder.module, python.voidptr, "deferred")
        slot.linkage, slot.initializer = "internal", python.voidptr(None)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            find = partial(_address, self.py_func.__module__, self.py_func.__name__, sig)
            lock = python.gil_ensure()
            address = python.call(python.unserialize(python.serialize_object(find)))
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
                python.gil_release(lock)
                convention.return_exc(builder)  # Python's own, such as that of Ctrl-C.
            builder.store(python.long_as_voidptr(address), slot)
            python.decref(address)
            python.gil_release(lock)
        kind = convention.get_function_type(sig.return_type, sig.args).as_pointer()
        function = builder.bitcast(builder.load(slot), kind)
        status, value = convention.call_function(builder, function, sig.return_type, sig.args, args)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value


def _address(module: str, name: str, sig: Any) -> int:
    kernel = getattr(import_module(module), name).inner
    kernel.compile(sig.args)
    form = kernel.overloads[sig.args]
    if form.signature.return_type != sig.return_type:
        raise TypeError(f"{name} returns {form.signature.return_type}, unlike its annotation")
    return form.library.codegen._engine.get_function_address(form.fndesc.llvm_func_name)
