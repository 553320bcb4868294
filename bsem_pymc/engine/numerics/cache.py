"""A disk cache of compiled kernels that any number of processes can fill at once.

numba numbers a function's compiled forms in one index. Two processes can take the same number, and
one form is then filed under another's types for good. Here each form has a file of its own, named
after all that it depends on, so there is no index to race for.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from bsem_pymc.engine.numerics.linking import callees


class _OneFileEach(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name_of(key), data)  # It writes to another name, and renames.

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name_of(key))
        except (OSError, EOFError, pickle.UnpicklingError):  # Missing or cut short: compile again.
            return None

    def _name_of(self, key: Any) -> str:
        types, *rest = key
        described = repr([str(getattr(types, "args", types)), rest, self._version])
        digest = hashlib.sha256(described.encode()).hexdigest()[:20]
        return f"{Path(self._index_name).stem}.{digest}.nbc"


class SharedCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _OneFileEach(self._cache_path, self._impl.filename_base, None)

    def _load_overload(self, sig: Any, context: Any) -> Any:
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
