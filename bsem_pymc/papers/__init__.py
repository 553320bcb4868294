"""One folder for each model of the source documents, in its own notation.

In each, `model` has the PyMC model, `steps` the document's samplers as PyMC step methods, and
`tables` has ``reproduce()``, which runs them beside NUTS. `system` states the same posterior for
the compiled samplers.
"""

from importlib import import_module
from typing import Any

__all__ = [
    "equivalence_scales",
    "haavelmo",
    "inflation",
    "johnston",
    "klein_bootstrap",
    "sur",
    "translog",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return import_module(f"{__name__}.{name}")
