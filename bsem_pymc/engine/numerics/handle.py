"""Pass a named tuple of arrays to kernels by reference.

numba passes a tuple by copying every array's shape and strides, at each call, and checks each
array again whenever Python calls in. For a small model that costs more than the arithmetic. A
`Handle` writes those descriptions down once, and is passed as one pointer. Inside a kernel it
reads exactly like the tuple, so nothing else needs to know how this file works. A field is
read again at each use, so an innermost loop runs faster if its arrays are given names first.
"""

import struct
import zlib
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from bsem_pymc.engine.numerics.jit import allocating_kernel

_FIELD_BYTES = 128  # Room for an array of up to five dimensions, or a Generator.


def by_reference[T](value: T) -> T:
    """Wrap a named tuple for functions compiled with `kernel`.

    Its arrays are shared, not copied.
    """
    return value if isinstance(value, Handle) or numba.config.DISABLE_JIT else Handle(value)  # type: ignore[return-value]


class Handle:
    def __init__(self, value: Any) -> None:
        # Holding the fields keeps alive the memory that the buffer points to.
        fields = [by_reference(item) if hasattr(item, "_fields") else item for item in value]
        self.__dict__.update(zip(value._fields, fields, strict=True))
        self._value = value
        self._buffer = np.frombuffer(b"".join(map(_as_numba_holds_it, fields)), np.uint8).copy()
        self._address = self._buffer.ctypes.data
        key = (type(value), *map(_kind, fields))
        if key not in _TYPES:
            _TYPES[key] = HandleType(value._fields, tuple(map(numba.typeof, fields)))
        self._numba_type_ = _TYPES[key]

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Handle, (self._value,)


def _as_numba_holds_it(item: Any) -> bytes:
    """A kernel could write any field, but would be compiled again for each kind of array."""
    words: tuple[int, ...]
    if isinstance(item, np.ndarray):  # It starts with two owners, which a kernel never reads.
        words = 0, 0, item.size, item.itemsize, item.ctypes.data, *item.shape, *item.strides
    elif isinstance(item, Handle):
        words = (item._address,)
    elif isinstance(item, bool | int | float):
        return np.array(item).tobytes().ljust(_FIELD_BYTES, b"\0")
    else:
        _write(row := np.zeros(_FIELD_BYTES, np.uint8), item)
        return row.tobytes()
    return struct.pack(f"{len(words)}n", *words).ljust(_FIELD_BYTES, b"\0")


class HandleType(types.Type):
    def __init__(self, names: tuple[str, ...], members: tuple[Any, ...]) -> None:
        self.names, self.members = names, members
        super().__init__(
            f"Handle({', '.join(f'{n}: {t}' for n, t in zip(names, members, strict=True))})"
        )

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"Handle{zlib.crc32(self.name.encode()):x}", ()


def _kind(item: Any) -> Any:
    """What decides an item's numba type, found much faster than by `numba.typeof`."""
    if isinstance(item, np.ndarray):
        return item.dtype, item.ndim, item.flags.num
    return item._numba_type_ if isinstance(item, Handle) else type(item)


_TYPES: dict[Any, HandleType] = {}
register_model(HandleType)(models.OpaqueModel)


@unbox(HandleType)
def _unbox(kind: HandleType, handle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(handle, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = HandleType

    def generic_resolve(self, kind: HandleType, name: str) -> Any:
        return kind.members[kind.names.index(name)] if name in kind.names else None


@lower_getattr_generic(HandleType)
def _read(context: Any, builder: Any, kind: HandleType, pointer: Any, name: str) -> Any:
    assert not context.enable_nrt, "a handle owns no references, so only a `kernel` may read it"
    index = kind.names.index(name)
    field = builder.gep(pointer, [context.get_constant(types.intp, index * _FIELD_BYTES)])
    layout = context.get_value_type(kind.members[index])
    value = builder.load(builder.bitcast(field, layout.as_pointer()), typ=layout)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@intrinsic
def _store(typing_context: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        assert context.get_abi_sizeof(args[1].type) <= _FIELD_BYTES
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(address, value), generate


@allocating_kernel
def _write(row: Any, value: Any) -> None:
    _store(row.ctypes.data, value)
