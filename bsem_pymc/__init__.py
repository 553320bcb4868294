"""Bayesian simultaneous-equation and SUR models on PyMC.

The public interface is `__all__`, and the `__all__` of `datasets`, `plots` and each module of
`papers`. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bsem_pymc.errors import ConvergenceWarning, ModelError, ModelWarning

if TYPE_CHECKING:
    from bsem_pymc import datasets

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "ModelError",
    "ModelWarning",
    "datasets",
]

# Names load on first use, so that a compiled fit never pays for importing PyMC or matplotlib.
_HOMES = {
    "datasets": "datasets",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bsem_pymc' has no attribute '{name}'")
    module = import_module(f"bsem_pymc.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
