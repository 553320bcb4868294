"""The package's error and warnings."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SILENCED: ContextVar[tuple[type, ...]] = ContextVar("silenced", default=())
_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


class ModelError(ValueError):
    """A model or data that cannot be fitted. The message names the culprit and the remedy."""


class ModelWarning(UserWarning):
    """Something about the model or data that affects how a result should be read."""


class ConvergenceWarning(ModelWarning):
    """Draws that may not represent the posterior."""


def warn(message: str, category: type[ModelWarning] = ModelWarning) -> None:
    """Issue a warning that points at the caller's line, not at ours."""
    said = _SAID.get()
    if issubclass(category, _SILENCED.get()) or (said and message in said):
        return
    if said is not None:
        said.add(message)
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__),))


@contextmanager
def each_once() -> Iterator[None]:
    """Give each of our warnings once, though several fits of one model would repeat it."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


@contextmanager
def silenced(category: type[ModelWarning] = ModelWarning) -> Iterator[None]:
    """Drop our warnings in this thread. `warnings.catch_warnings` would act on all threads."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence offering the known name nearest to `name`, or listing the known names."""
    names = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {listed(names.values())}."


def printable(text: object) -> str:
    """Text in which control characters cannot act on a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quote and join names for a message, cutting a long list short."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
