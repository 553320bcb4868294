"""The ``bsem`` command."""

import codecs
import gc
import os
import sys
import unicodedata
import warnings
from typing import Any

from bsem_pymc.errors import ModelError, ModelWarning, printable

_SIGNS = {"−": "-", "×": "x", "≤": "<=", "≥": ">=", "√": "sqrt", "∕": "/", "±": "+-", "–": "-"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Write what an encoding lacks in plain letters: α₁ becomes alpha1."""
    assert isinstance(error, UnicodeEncodeError)
    words = []
    for char in unicodedata.normalize("NFKD", error.object[error.start : error.end]):
        name = unicodedata.name(char, "").replace("LAMDA", "LAMBDA").split()
        if name[:1] == ["GREEK"]:
            words.append(name[-1].title() if char.isupper() else name[-1].lower())
        elif not unicodedata.combining(char):
            words.append(_SIGNS.get(char) or char.encode("ascii", "backslashreplace").decode())
    return "".join(words), error.end


def main() -> None:
    # Importing the scientific stack makes many objects and no garbage, so collect rarely.
    gc.set_threshold(5_000_000)
    codecs.register_error("bsem_spelling", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Windows gives redirected output a code page without Greek. A chosen one stays.
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="bsem_spelling")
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
