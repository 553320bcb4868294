"""The ``bsem`` command."""

import gc
import sys
import warnings
from typing import Any

from bsem_pymc.errors import ModelError, ModelWarning, printable


def main() -> None:
    # Importing the scientific stack makes many objects and no garbage, so collect rarely.
    gc.set_threshold(500_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    from bsem_pymc.cli.commands import app

    show = warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, ModelWarning):
            print(f"Warning: {printable(message)}", file=sys.stderr)
        else:
            show(message, category, *args, **kwargs)

    warnings.showwarning = show_plainly
    try:
        app(prog_name="bsem")
    except (ModelError, OSError, MemoryError) as error:
        sys.exit(f"Error: {printable(error) or 'out of memory'}")
    finally:
        gc.freeze()  # And spare the last collection, on the way out.
