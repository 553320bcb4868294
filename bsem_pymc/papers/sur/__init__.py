"""The traditional SUR model of Griffiths and Valenzuela (2004), section 2.1, on Grunfeld's data."""

from bsem_pymc.papers.sur import model as _model
from bsem_pymc.papers.sur.steps import steps
from bsem_pymc.papers.sur.system import system
from bsem_pymc.papers.sur.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["build_model", "reproduce", "steps", "system"]
_FIGURES = ("marginals",)

build_model = marking(_model.build_model)
