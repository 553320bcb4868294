"""Kept rows: one that lacks some left sides has the density of the errors which it has.

`rows.py` chooses them, and `Layout.present` marks them. Only complete rows are reduced to factors.
"""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

from bsem_pymc.errors import ModelError, warn
from bsem_pymc.features import calls
from bsem_pymc.features.base import Feature
from bsem_pymc.features.calls import Call
from bsem_pymc.features.missing.selection import selecting, with_gaps_filled
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout, Linearisation
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.structure import Structure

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
    may_conflict = _ON_COMPLETE_ROWS | {Call.FIML}
    remedies: ClassVar = {
        Call.HISTORICAL_DECOMPOSITION: "Some shocks are then unknown, so drop those rows.",
    }
    needs_rows = has_row_latents = True
    searches_in = frozenset({Call.OLS})

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return layout.absent is not None

    @cached_property
    def is_filled(self) -> bool:
        """Whether the plain model has all the rows. See `selection.py`."""
        return bool(self.arguments.censored or self.arguments.binary or selecting(self.layout))

    def check(self, plain: Structure, system: Equations) -> None:
        if system.outcomes.is_limited or not self.is_filled:
            return
        cause = f"'{selecting(self.layout)}' is the same in all the rows that have every left side"
        remedy = "For Heckman's model of selection, name it in binary= or censored=."
        if self.arguments.default_prior in ("diffuse", "reference"):
            raise ModelError(f"{cause}, so the prior must be proper. {remedy}")
        warn(f"{cause}, so it selects them. It is fitted as a linear outcome. {remedy}")

    def conflict(self, system: Equations, call: Call) -> str | None:
        if call is Call.FIML:
            is_taken = system.outcomes.is_limited  # Their likelihood goes row by row.
        else:
            has_stages = any(equation.is_first_stage for equation in self.layout.equations)
            is_taken = (has_stages or call is Call.ANDERSON_RUBIN) and not self.is_filled
        return None if is_taken else f"{self.text}. Use 'ols'."

    def caution(self, call: Call) -> str | None:
        if call not in _ON_COMPLETE_ROWS | {Call.FIRST_STAGE} or self.is_filled:
            return None
        return (
            f"{call} uses only the {self.layout.present.all(axis=1).sum()} complete rows. That is "
            "right only if the gaps do not depend on an endogenous variable, whereas fit() uses "
            "all the rows."
        )

    def plain_layout(self, layout: Layout) -> Layout:
        if self.is_filled and (layout.ar_lags or layout.absorbed):
            raise ModelError(
                f"{self.text} cannot take ar() or absorb= where '{selecting(layout)}' selects the "
                "complete rows, as it is the same in them all. Drop its equation."
            )
        if self.is_filled:
            return with_gaps_filled(layout)
        kept, found = layout.present.all(axis=1), layout.linearisation
        if found is not None:
            found = Linearisation(found.slopes[kept], found.parts[kept])
        return replace(layout, rows=layout.rows[kept], absent=None, linearisation=found)

    def describe_rows(self) -> list[tuple[str, str]]:
        counts = zip(self.layout.labels, (1 - self.layout.present).sum(axis=0), strict=True)
        return [
            ("kept", f"{n:,.0f} that lack the left side of {label}") for label, n in counts if n
        ]
