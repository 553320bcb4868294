"""A disk cache of compiled kernels that any number of processes can fill at once.

numba numbers a function's compiled forms in one index. Two processes can take the same number, and
one form is then filed under another's types for good. Here each form has a file of its own, named
after all that it depends on, so there is no index to race for.
"""

import hashlib
import pickle
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys


class Callee(NamedTuple):
    """One compiled form of a kernel."""

    module: str
    name: str
    arguments: tuple[Any, ...]
    symbol: str

    def load(self) -> bool:
        """Return whether it has the symbol that its caller expects."""
        kernel = getattr(import_module(self.module), self.name).inner
        if self.arguments not in kernel.overloads:
            kernel.compile(self.arguments)
        return kernel.overloads[self.arguments].fndesc.mangled_name == self.symbol


def callees(library: Any) -> list[Callee]:
    """The kernels that some compiled code calls, itself or through what was copied into it."""
    found = list(getattr(library, "callees", ()))
    for linked in library._linking_libraries:
        found += [linked.callee] if hasattr(linked, "callee") else callees(linked)
    return list(dict.fromkeys(found))


class _OneFileEach(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        # It writes to another name, and renames.
        with self._open_for_write(self._data_path(self._name_of(key))) as file:
            file.write(hashlib.sha256(content).digest() + content)

    def load(self, key: Any) -> Any:
        """None for a file that is missing or damaged, since damaged machine code would crash."""
        try:
            stored = Path(self._data_path(self._name_of(key))).read_bytes()
        except OSError:
            return None
        is_whole = stored[:32] == hashlib.sha256(stored[32:]).digest()
        return pickle.loads(stored[32:]) if is_whole else None

    def _name_of(self, key: Any) -> str:
        types, *rest = key
        described = repr([str(getattr(types, "args", types)), rest, self._version])
        digest = hashlib.sha256(described.encode()).hexdigest()[:20]
        return f"{Path(self._index_name).stem}.{digest}.nbc"


@cache
def _prepare(context: Any) -> None:
    """Start numba's runtime. numba itself would import all of its compiler as well."""
    rtsys.initialize(context)


@cache
def _machine() -> str:
    """Code is of use only to the same numba on the same kind of processor."""
    described = numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr(described).encode()).hexdigest()[:8]


class SharedCache(FunctionCache):
    def __init__(self, function: Any, kind: str) -> None:
        super().__init__(function)
        start = f"{self._impl.filename_base}{kind}-{_machine()}"
        self._cache_file = _OneFileEach(self._cache_path, start, None)

    def is_empty(self) -> bool:
        start = Path(self._cache_file._index_name).stem
        return not any(path.name.startswith(start) for path in Path(self._cache_path).iterdir())

    def load_overload(self, sig: Any, context: Any) -> Any:
        _prepare(context)
        found = self._cache_file.load(self._index_key(sig, context.codegen()))
        if found is None or not all(callee.load() for callee in found[0]):
            return None
        form = self._impl.rebuild(context, found[1])
        form.library.callees = found[0]
        return form

    def save_overload(self, sig: Any, form: Any) -> None:
        with suppress(OSError):  # A full disk costs only the next process's time.
            if self._impl.check_cachable(form):
                self._impl.locator.ensure_cache_path()
                data = callees(form.library), self._impl.reduce(form)
                self._cache_file.save(self._index_key(sig, form.codegen), data)
