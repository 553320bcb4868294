"""Stability, as a condition in a PyMC model."""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.reduced_form import require_dynamics


def roots_inside_unit_circle(companion: Any) -> Any:
    """Whether all eigenvalues of a matrix, or of several, have a modulus below 1."""
    matrix = companion.type()
    roots = pt.linalg.eig(pt.clip(pt.nan_to_num(matrix, nan=1.0), -1e100, 1e100))[0]
    # PyTensor cannot differentiate complex eigenvalues, so it is told that it need not.
    test = OpFromGraph([matrix], [pt.all(abs(roots) < 1)], connection_pattern=[[False]])
    return test(companion)


def is_stable(system: Equations, matrix: Any) -> Any:
    """`matrix` is Γ and B stacked."""
    dynamic = require_dynamics(system, "'stable'").differenced
    return roots_inside_unit_circle(dynamic.companion(matrix, pt))
