"""The bias of a lag beside each unit's own intercept, however those intercepts are written."""

import pandas as pd

from bsem_pymc.errors import listed, warn
from bsem_pymc.language.terms import is_label
from bsem_pymc.structure.equations import Equations

_ENOUGH_PERIODS = 30


def warn_of_short_panels(system: Equations) -> None:
    """A unit's intercept is correlated with its lagged left side (Nickell 1981; Heckman 1981)."""
    layout, table, coefficients = system.layout, system.layout.table, system.coefficients
    lags = [layout.terms[j].name for j in layout.predetermined() if j not in layout.lagged]
    lagged = lags + [each.name for each in system.more_terms]
    if not lagged or table.series is None:
        return
    dummies = [
        t for t in layout.terms if t.encoder and all(is_label(v, table) for v in t.variables)
    ]
    columns = [*system.effects.columns, *(cell.column for t in dummies for cell in t.cells)]
    has_own = bool(coefficients.varies[coefficients.column == 0].any())
    columns += [str(table.groups)] * has_own
    series, periods = table.series[layout.rows], float("inf")
    for name in set(columns) & set(table.frame):
        codes = pd.Series(pd.factorize(table.frame[name].iloc[layout.rows])[0])
        if (codes.groupby(series).nunique() == 1).all():
            periods = min(periods, len(codes) / codes.nunique())
    if periods >= _ENOUGH_PERIODS:
        return
    can_difference = bool(lags) and not system.outcomes.is_limited
    remedy = " Write the equation in differences, and instrument its lag." * can_difference
    if has_own and system.population.has_new_groups:
        warn(
            f"Pooled intercepts bias the coefficient of {listed(lagged[:3])}, usually upwards, "
            f"when there are few periods, {periods:.0f} here: a unit's first value depends on its "
            f"intercept, which the model takes to be unrelated to it.{remedy}"
        )
    else:
        warn(
            f"Fixed effects bias the coefficient of {listed(lagged[:3])} when there are few "
            f"periods: by about -(1 + its value) / {periods:.0f} here, however many units there "
            f"are.{remedy}"
        )
