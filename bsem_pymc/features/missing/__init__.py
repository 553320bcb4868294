"""Kept rows: one that lacks some left sides has the density of the errors which it has.

`rows.py` chooses them, and `Layout.present` marks them. Only complete rows are reduced to factors.
"""

from dataclasses import replace
from typing import ClassVar

from bsem_pymc.features import calls
from bsem_pymc.features.base import Feature
from bsem_pymc.features.calls import Call
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout, Linearisation
from bsem_pymc.structure.equations import Equations

_ON_COMPLETE_ROWS = calls.ESTIMATES - {Call.OLS}


class KeptRows(Feature):
    text = 'missing="keep"'
    takes = (
        calls.FITS
        | calls.REPORTS
        | calls.PREDICTIONS
        | calls.DYNAMICS - {Call.HISTORICAL_DECOMPOSITION}
        | calls.GENERATIVE
        | calls.ESTIMATES
        | {Call.PLOT_PRIORS, Call.FIML}
    )
    may_conflict = _ON_COMPLETE_ROWS - {Call.ANDERSON_RUBIN} | {Call.FIML}
    remedies: ClassVar = {
        Call.HISTORICAL_DECOMPOSITION: "Some shocks are then unknown, so drop those rows.",
    }
    needs_rows = has_row_latents = True
    searches_in = frozenset({Call.OLS})

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return layout.absent is not None

    def conflict(self, system: Equations, call: Call) -> str | None:
        if call is Call.FIML:
            is_taken = system.outcomes.is_limited  # Their likelihood goes row by row.
        else:
            is_taken = any(equation.is_first_stage for equation in self.layout.equations)
        return None if is_taken else f"{self.text}. Use 'ols'."

    def caution(self, call: Call) -> str | None:
        if call not in _ON_COMPLETE_ROWS | {Call.FIRST_STAGE}:
            return None
        return (
            f"{call} uses only the {self.layout.present.all(axis=1).sum()} complete rows. That is "
            "right only if the gaps do not depend on an endogenous variable, whereas fit() uses "
            "all the rows."
        )

    def plain_layout(self, layout: Layout) -> Layout:
        kept, found = layout.present.all(axis=1), layout.linearisation
        if found is not None:
            found = Linearisation(found.slopes[kept], found.parts[kept])
        return replace(layout, rows=layout.rows[kept], absent=None, linearisation=found)

    def describe_rows(self) -> list[tuple[str, str]]:
        counts = zip(self.layout.labels, (1 - self.layout.present).sum(axis=0), strict=True)
        return [
            ("kept", f"{n:,.0f} that lack the left side of {label}") for label, n in counts if n
        ]
