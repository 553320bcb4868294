"""Johnston's model, integrated by Monte Carlo as in Kloek and van Dijk (1976).

A language model recalled the data, which has not been checked against Johnston (1963). It gives
their FIML estimates, but a 2SLS long-term multiplier of 23.3 where they quote 28.33.
"""

from bsem_pymc.papers.johnston import model as _model
from bsem_pymc.papers.johnston.integration import Integration, integrate
from bsem_pymc.papers.johnston.steps import log_kernel, steps
from bsem_pymc.papers.johnston.system import system
from bsem_pymc.papers.johnston.tables import reproduce
from bsem_pymc.pymc_models.provenance import marking

__all__ = ["Integration", "build_model", "integrate", "log_kernel", "reproduce", "steps", "system"]
_FIGURES = ("figure_1", "figure_2")

build_model = marking(_model.build_model)
