"""Writes that either finish or leave the earlier file whole."""

import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    path = path.expanduser().resolve()
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
