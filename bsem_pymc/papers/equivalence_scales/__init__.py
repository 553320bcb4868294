"""The extended linear expenditure system of Griffiths and Valenzuela (2004), section 3."""

from bsem_pymc.papers.equivalence_scales import model as _model
from bsem_pymc.papers.equivalence_scales.scales import plot, scales, table
from bsem_pymc.papers.equivalence_scales.simulation import simulate
from bsem_pymc.papers.equivalence_scales.steps import steps
from bsem_pymc.papers.equivalence_scales.system import system
from bsem_pymc.papers.equivalence_scales.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["build_model", "plot", "reproduce", "scales", "simulate", "steps", "system", "table"]
_FIGURES = ("figure_1", "figure_2", "figure_3", "figure_4")

build_model = marking(_model.build_model)
