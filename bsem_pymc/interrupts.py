"""Putting off Ctrl-C, where stopping at once would do harm."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_waiting: list[tuple[int, Any]] = []
_handlers: list[Any] = []  # The program's own, while ours stands in for it.


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect when this block ends, or when an inner one does."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield  # Only the main thread is interrupted, and only by a handler of Python's.
        return
    _handlers.append(handler)
    signal.signal(signal.SIGINT, lambda number, frame: _waiting.append((number, frame)))
    try:
        yield
    finally:
        own = _handlers[0]
        signal.signal(signal.SIGINT, _handlers.pop())
        if _waiting:
            arguments = _waiting[0]
            _waiting.clear()
            own(*arguments)
