"""A long call without steps shows a clock, but only to someone who is watching."""

import io
import sys
import threading

import pytest

from bsem_pymc import progress


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def flush(self):
        self.written.set()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_clock_shows_in_a_terminal_and_ends_with_the_call(monkeypatch, is_terminal):
    screen, threads = Screen(is_terminal), threading.active_count()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.001)

    @progress.with_clock("Waiting")
    def interrupted():
        screen.written.wait(30 if is_terminal else 0.1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert threading.active_count() <= threads
    if is_terminal:
        assert screen.getvalue().startswith("Waiting: ")
        assert screen.getvalue().endswith(" " * 12 + "\r")
    else:
        assert not screen.getvalue()
