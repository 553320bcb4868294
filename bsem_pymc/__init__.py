"""Bayesian simultaneous-equation and SUR models on PyMC.

The public interface is `__all__`, and the `__all__` of `datasets`, `plots` and each module of
`papers`. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bsem_pymc.errors import ConvergenceWarning, ModelError, ModelWarning

if TYPE_CHECKING:
    from bsem_pymc import datasets, plots
    from bsem_pymc.analysis.criticism.evidence import bayes_factor
    from bsem_pymc.analysis.reporting.tables import table
    from bsem_pymc.checking.compare import compare_samplers
    from bsem_pymc.checking.steps import check_steps
    from bsem_pymc.data.readers import read_table
    from bsem_pymc.importance import ImportanceStep, importance_sample
    from bsem_pymc.pymc_models.inverse_wishart import InverseWishart
    from bsem_pymc.samplers.steps.conditional import ConditionalStep
    from bsem_pymc.storage import load, save
    from bsem_pymc.study import run_study
    from bsem_pymc.system import System
    from bsem_pymc.two_step import TwoStep

__version__ = "0.1.0"
__all__ = [
    "ConditionalStep",
    "ConvergenceWarning",
    "ImportanceStep",
    "InverseWishart",
    "ModelError",
    "ModelWarning",
    "System",
    "TwoStep",
    "bayes_factor",
    "check_steps",
    "compare_samplers",
    "datasets",
    "importance_sample",
    "load",
    "plots",
    "read_table",
    "run_study",
    "save",
    "table",
]

# Names load on first use, so that a compiled fit never pays for importing PyMC or matplotlib.
_HOMES = {
    "ConditionalStep": "samplers.steps.conditional",
    "ImportanceStep": "importance",
    "InverseWishart": "pymc_models.inverse_wishart",
    "System": "system",
    "TwoStep": "two_step",
    "bayes_factor": "analysis.criticism.evidence",
    "check_steps": "checking.steps",
    "compare_samplers": "checking.compare",
    "datasets": "datasets",
    "importance_sample": "importance",
    "load": "storage",
    "papers": "papers",
    "plots": "plots",
    "read_table": "data.readers",
    "run_study": "study",
    "save": "storage",
    "table": "analysis.reporting.tables",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bsem_pymc' has no attribute '{name}'")
    module = import_module(f"bsem_pymc.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
