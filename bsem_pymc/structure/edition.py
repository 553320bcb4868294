"""The release in whose time a model was written, which fixes how it is read."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple


class Edition(NamedTuple):
    """`migration.py` has the earlier ones."""

    format: int  # Of its result files.
    checkpoint_format: int
    earlier: Mapping[Any, Any]  # For some of today's functions and classes, what it had instead.

    def of[T](self, today: T) -> T:
        return self.earlier.get(today, today)


TODAY = Edition(3, 2, {})
# That of new models. Only a study that resumes an older checkpoint changes it.
EDITION: ContextVar[Edition] = ContextVar("edition", default=TODAY)
