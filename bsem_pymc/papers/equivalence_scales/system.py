"""The expenditure system as a `System`, and its data by household type."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.system import System


def system(
    data: pd.DataFrame, goods: Sequence[str], *, income: str, household: str, **options: Any
) -> System:
    """Equation 39, from columns of spending, income and household type. `options` go to `System`.

    Examples
    --------
    >>> from bsem_pymc.papers import equivalence_scales as eles
    >>> data, truth = eles.simulate(random_seed=1)
    >>> model = eles.system(data, truth["good"].values, income="income", household="type")
    >>> model.fit(random_seed=1)["posterior"]["Sigma"].shape  # 11 goods, in 8 types of household
    (4, 2500, 11, 11, 8)
    """
    options = {"groups": household, "varying": ["Intercept"], "covariance": "by_group"} | options
    return System([f"`{good}` ~ `{income}`" for good in goods], data, **options)


def check_shape(model: System) -> None:
    layout, coefficients = model._spec.layout, model._spec.coefficients
    alike = {equation.columns for equation in layout.equations} == {
        (0, layout.equations[0].columns[-1])
    }
    if not alike or not np.array_equal(coefficients.varies, coefficients.column == 0):
        raise ModelError(
            "This is not an expenditure system. Build one with equivalence_scales.system."
        )


class Households(NamedTuple):
    types: Sequence[str]
    goods: Sequence[str]
    spending: list[Floats]  # (T_h, M), for each type
    income: list[Floats]  # (T_h,)


def households(model: System) -> Households:
    """The rows that a `system` uses."""
    check_shape(model)
    layout = model._spec.layout
    if layout.weights_column is not None:
        raise ModelError("The document's expenditure system has no weights. Use model.to_pymc().")
    rows = [layout.matrix()[layout.group == h] for h in range(len(layout.table.group_labels))]
    lefts, income = [e.left for e in layout.equations], layout.equations[0].columns[1]
    return Households(
        layout.table.group_labels,
        layout.labels,
        [part[:, lefts] for part in rows],
        [part[:, income] for part in rows],
    )
