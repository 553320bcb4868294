"""Heckelei and Mittelhammer's (2002) bootstrap, on the consumption equation of Klein's Model I."""

from bsem_pymc.papers.klein_bootstrap import model as _model
from bsem_pymc.papers.klein_bootstrap.simulation import experiment
from bsem_pymc.papers.klein_bootstrap.steps import steps
from bsem_pymc.papers.klein_bootstrap.system import two_step
from bsem_pymc.papers.klein_bootstrap.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["build_model", "experiment", "reproduce", "steps", "two_step"]
_FIGURES = ("figure_1",)

build_model = marking(_model.build_model)
