"""Writes that either finish or leave the earlier files whole, and that leave nothing behind."""

import errno
import glob
import os
import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from bsem_pymc.interrupts import uninterrupted


def require_writable(path: Path) -> None:
    """Refuse a file that is read-only, even for a user who could write to it all the same."""
    if path.is_file():
        if not path.stat().st_mode & 0o222:
            raise PermissionError(errno.EACCES, "The file is read-only", str(path))
        path.open("r+b").close()


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    write_together({path: content})


def write_together(contents: Mapping[Path, bytes | memoryview]) -> None:
    """No file is replaced until all the new ones are on the disk."""
    with ExitStack() as stack:
        staged = []
        for given, content in contents.items():
            if (path := given.expanduser()).exists() and not (path.is_file() or path.is_dir()):
                path.write_bytes(content)  # A device or a pipe.
                continue
            staged.append(stack.enter_context(_Staged(path.resolve())))
            staged[-1].write(content)
        with uninterrupted():
            for each in staged:
                each.name()
            for each in staged:
                each.temporary.replace(each.path)


class _Staged(ExitStack):
    """On Linux the new file has no name until the last moment, so a kill leaves none behind."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.start = path, f".{path.name[:100]}."
        self.temporary = path.with_name(f"{self.start}{os.getpid()}-{time.time_ns():x}.part")
        self.callback(self.temporary.unlink, missing_ok=True)

    def write(self, content: bytes | memoryview) -> None:
        try:
            if self.path.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            require_writable(self.path)
            self._remove_litter()
            with self._open() as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error

    def _open(self) -> BinaryIO:
        self.handle = None
        if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
            with suppress(OSError):  # Not every file system has such files.
                self.handle = os.open(self.path.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
                self.callback(os.close, self.handle)
                return open(self.handle, "wb", closefd=False)
        return self.temporary.open("xb")

    def name(self) -> None:
        if self.handle is not None:
            source = f"/proc/self/fd/{self.handle}"
            try:  # Naming a folder's descriptor makes Python follow the link.
                os.link(source, self.temporary, src_dir_fd=self.handle)
            except OSError:
                shutil.copyfile(source, self.temporary)
        if self.path.exists():
            shutil.copymode(self.path, self.temporary)

    def _remove_litter(self) -> None:
        """What a process that was killed left elsewhere."""
        for other in self.path.parent.glob(f"{glob.escape(self.start)}*-*.part"):
            owner = other.name.removeprefix(self.start).partition("-")[0]
            if owner.isdigit() and not psutil.pid_exists(int(owner)):
                other.unlink(missing_ok=True)
