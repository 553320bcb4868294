"""The translog cost system of Griffiths and Valenzuela (2004), section 4."""

from bsem_pymc.papers.translog import model as _model
from bsem_pymc.papers.translog.simulation import simulate
from bsem_pymc.papers.translog.steps import steps
from bsem_pymc.papers.translog.system import Translog
from bsem_pymc.papers.translog.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["Translog", "build_model", "reproduce", "simulate", "steps"]
_FIGURES = ("figure_5", "figure_6", "figure_7")

build_model = marking(_model.build_model)
