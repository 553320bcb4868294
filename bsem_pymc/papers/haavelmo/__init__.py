"""Haavelmo's model, sampled as in Ibrahim's note on Gibbs sampling."""

from bsem_pymc.papers.haavelmo import model as _model
from bsem_pymc.papers.haavelmo.steps import steps
from bsem_pymc.papers.haavelmo.system import simulate, system
from bsem_pymc.papers.haavelmo.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["build_model", "reproduce", "simulate", "steps", "system"]
_FIGURES = ("mixing",)

build_model = marking(_model.build_model)
