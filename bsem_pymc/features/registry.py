"""All the features. To add one, give it a folder and a place in this list."""

from bsem_pymc.features.autoregression import Autoregression
from bsem_pymc.features.base import Feature
from bsem_pymc.features.censoring import Censoring
from bsem_pymc.features.declared import CovarianceByGroup, Nonlinear, Uncorrelated
from bsem_pymc.features.fixed_effects import FixedEffects
from bsem_pymc.features.missing import KeptRows
from bsem_pymc.features.plain import Effects, ErrorDistribution, ErrorProcess, Outcomes, Population
from bsem_pymc.features.pooling import Pooling
from bsem_pymc.features.shrinkage import LearnedShrinkage, Shrinkage
from bsem_pymc.features.student import StudentErrors
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout

# Auxiliary parameters are numbered in this order, so those that are terms of an equation come
# first. A sweep makes its moves in the reverse order.
FEATURES: tuple[type[Feature], ...] = (
    Autoregression,
    StudentErrors,
    Censoring,
    KeptRows,
    Pooling,
    FixedEffects,
    CovarianceByGroup,
    Uncorrelated,
    Shrinkage,
    LearnedShrinkage,
    Nonlinear,
)


def features_of(arguments: Arguments, layout: Layout) -> tuple[Feature, ...]:
    """Those that a model has, and the plain answer to each question that they leave open."""
    kinds = [kind for kind in FEATURES if kind.is_in(arguments, layout)]
    for plain in (ErrorDistribution, ErrorProcess, Effects, Population, Outcomes):
        if not any(issubclass(kind, plain) for kind in kinds):
            kinds.append(plain)
    return tuple(kind(arguments, layout) for kind in kinds)
