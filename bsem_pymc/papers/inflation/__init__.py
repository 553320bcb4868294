"""Blake's notes on Gibbs sampling: a discrete table, and an autoregression for inflation."""

from bsem_pymc.papers.inflation import model as _model
from bsem_pymc.papers.inflation.steps import steps, table_steps
from bsem_pymc.papers.inflation.system import system
from bsem_pymc.papers.inflation.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["build_model", "reproduce", "steps", "system", "table_model", "table_steps"]
_FIGURES = ("priors",)

build_model = marking(_model.build_model)
table_model = marking(_model.table_model)
