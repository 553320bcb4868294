"""One module for each model of the source documents, in its own notation.

Each has ``reproduce()``, which returns the document's tables and figures beside ours.
"""

from importlib import import_module
from typing import Any

__all__ = ["equivalence_scales", "haavelmo", "inflation", "johnston", "klein_bootstrap", "translog"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return import_module(f"{__name__}.{name}")
