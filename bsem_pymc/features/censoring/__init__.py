"""Censored and binary outcomes: an equation holds for a latent value that is seen only in part.

`limits.py` says what each row shows, and `probability.py` what follows from that. The plain model
takes the outcomes as they are observed, and serves only for scales and starting values.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table, label_of
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.features import calls
from bsem_pymc.features.calls import Call
from bsem_pymc.features.censoring import probability, shares
from bsem_pymc.features.censoring.estimate import maximise
from bsem_pymc.features.censoring.limits import (
    Cells,
    Limit,
    feedback_error,
    find_limits,
    read_cells,
    rough_sd,
    warn_of_a_missed_limit,
)
from bsem_pymc.features.censoring.paths import LimitedPaths
from bsem_pymc.features.censoring.prior import LimitedPrior
from bsem_pymc.features.censoring.selection import Selection, find_selections
from bsem_pymc.features.censoring.separation import separations
from bsem_pymc.features.plain import Maximum, Outcomes
from bsem_pymc.language.linear_forms import linear_form
from bsem_pymc.language.terms import Term
from bsem_pymc.parallel import for_batches
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout, row_weights
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Variable
from bsem_pymc.structure.parameters import Parameters, rows_by_group
from bsem_pymc.structure.solving.paths import Paths
from bsem_pymc.structure.structure import Structure

_SOLVING = frozenset({Call.FORECAST, Call.SIMULATE, Call.POSTERIOR_PREDICTIVE})


class Censoring(Outcomes):
    text = "censored= or binary="
    takes = calls.FITS | calls.PREDICTIONS | (calls.REPORTS - {Call.LIMITED}) | {Call.FIML}
    may_conflict = _SOLVING | {Call.COLLAPSED, Call.FIML}
    remedies: ClassVar = (
        dict.fromkeys(calls.ESTIMATES, "Use estimate('fiml'), or leave that out for a linear fit.")
        | dict.fromkeys(calls.DYNAMICS, "Use marginal_effects(), or forecast() with scenarios.")
        | dict.fromkeys(calls.GENERATIVE, "Use to_pymc(), simulate() or posterior_predictive().")
        | {
            Call.BOOTSTRAP: "It is for linear equations. Use fit().",
            Call.LIMITED: "Write that equation as a System of its own, with instruments=.",
        }
    )
    needs_rows = has_row_latents = is_limited = True
    is_near_plain = False
    default_prior = LimitedPrior

    def __init__(self, arguments: Arguments, layout: Layout) -> None:
        super().__init__(arguments, layout)
        given = {"censored=": arguments.censored, "binary=": arguments.binary}
        self.text = " and ".join(name for name, value in given.items() if value)

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return bool(arguments.censored or arguments.binary)

    @cached_property
    def limits(self) -> dict[int, Limit]:
        return find_limits(self.arguments, self.layout)

    @cached_property
    def cells(self) -> Cells:
        return read_cells(self.layout, self.limits)

    @cached_property
    def shares(self) -> list[str]:
        return shares.find_shares(self.layout, self.limits, self.cells)

    def name(self, g: int) -> str:
        return self.layout.equations[g].written.name

    @cached_property
    def selections(self) -> list[Selection]:
        return find_selections(self.layout, self.limits, self.cells)

    # What goes with it.

    def plain_layout(self, layout: Layout) -> Layout:
        """It is the same. Bad input is named here, before it can cause other errors."""
        self._check_features()
        shares.refuse_a_full_set(self.layout, self.limits, self.cells)
        return layout

    def check(self, plain: Structure, system: Equations) -> None:
        for g, limit in self.limits.items():
            equation = self.layout.equations[g]
            columns = [*equation.columns, *map(self.layout.terms.index, equation.offset)]
            if fed := [j for j in columns if plain.identification.shocks[g, j]]:
                how = f"moves its own regressor {listed(self.layout.names(fed))}"
                raise feedback_error(self.name(g), limit, how)
            if not limit.is_binary:
                y, side = self.cells.value[:, g], self.cells.side[:, g]
                warn_of_a_missed_limit(self.name(g), limit, y, side)
        self._warn_of_unseen_groups(system)
        for g, b, *_ in self.selections:
            own, selecting = (self._columns_of(each) for each in (g, b))
            if selecting <= own and not system.is_diagonal:
                warn(
                    f"Every variable that explains '{self.name(b)}' also explains "
                    f"'{self.name(g)}', so only the normal distribution's shape tells selection "
                    "from their effects. Add one that moves the selection alone."
                )

    def _warn_of_unseen_groups(self, system: Equations) -> None:
        for h, label in enumerate(self.layout.table.group_labels) if system.by_group else ():
            is_unseen = ~self.is_seen()[self.layout.group == h].any(axis=0)
            for g in np.setdiff1d(np.flatnonzero(is_unseen), self.unit_variances):
                warn(
                    f"'{self.name(g)}' is at a limit or missing in every row of group '{label}', "
                    "so its variance there rests on the prior. Give the groups one Sigma, or merge "
                    "that group with another."
                )

    def _columns_of(self, g: int) -> set[Any]:
        return {c for j in self.layout.equations[g].columns for c in self.layout.terms[j].cells}

    def _check_features(self) -> None:
        others = [
            (self.layout.ar_lags, "ar(). Add lags of the outcome instead."),
            (self.arguments.errors == "student", 'errors="student". Use normal errors.'),
            (self.layout.absorbed, 'absorb=. Use pooling="partial", or write C(column).'),
            (self.arguments.shrinkage, "shrinkage=. State priors for the lags."),
            (
                "stable" in [text.strip().lower() for text in self.arguments.restrictions],
                "the restriction 'stable', which is about a linear system's roots. Bound the lags' "
                "coefficients instead.",
            ),
        ]
        for is_there, text in others:
            if is_there:
                raise ModelError(f"{self.text} cannot take {text}")
        if self.unit_variances and self.layout.weights_column:
            raise ModelError(
                f"binary= cannot take weights=, which divide a row's variance, since the error of "
                f"'{self.name(self.unit_variances[0])}' has variance 1 in all. Leave them out."
            )

    def conflict(self, system: Equations, call: Call) -> str | None:
        if call is Call.COLLAPSED and self.unit_variances:
            return "binary=, whose Sigma cannot be integrated out. Use 'gibbs'."
        if call is Call.FIML and len(self.limits) > 1:
            return f"{self.text} with more than one outcome. Use fit(), or one equation at a time."
        if call in _SOLVING and (term := self._bent_term()):
            return (
                f"censored= with a transform of such a variable, as in '{term.name}'. Use "
                "predict(), or make that transform the censored left side if it can be."
            )
        return None

    def _bent_term(self) -> Term | None:
        """One that might have no value at a latent one, as a log has none below zero."""
        for g in (g for g, limit in self.limits.items() if not limit.is_binary):
            left = self.layout.equations[g].written
            column = self.layout.variables.get(left)
            for term in self.layout.written_terms:
                for variable in (v for atom in linear_form(term) for v in atom.variables):
                    is_held = any(cell.column == column for cell in variable.cells)
                    is_lag = variable.unlagged_key in [a.unlagged[0] for a in linear_form(left)]
                    if is_held and not is_lag:
                        return term
        return None

    def describe_rows(self) -> list[tuple[str, str]]:
        rows = []
        for g, limit in self.limits.items():
            low, high = ((self.cells.side[:, g] == side).sum() for side in (-1, 1))
            if limit.is_binary:
                rows.append(("binary", f"{self.name(g)} is 1 in {high:,} and 0 in {low:,}"))
                continue
            ends = zip(limit, (low, high), strict=True)
            at = " and ".join(f"at {x:g} in {n:,}" for x, n in ends if np.isfinite(x))
            rows.append(("censored", f"{self.name(g)} is {at}"))
        for g, b, value, _ in self.selections:
            text = f"{self.name(g)} is missing wherever {self.name(b)} is {value:g}"
            rows.append(("selection", text))
        return rows + shares.describe_shares(self.shares)

    # Its scales.

    @cached_property
    def unit_variances(self) -> list[int]:  # type: ignore[override]
        return [g for g, limit in self.limits.items() if limit.is_binary]

    def stretches(self, plain: Structure) -> Floats:
        """Censoring shrinks a linear fit by about the share that is seen (Greene 1981)."""
        present, found = self.layout.present, 1 / plain.scales
        is_seen = self.is_seen()
        for g in np.setdiff1d(np.arange(plain.size), self.unit_variances):
            found[g] = present[:, g].sum() / is_seen[:, g].sum() / np.sqrt(present[:, g].mean())
        return found

    def rough_sds(self, plain: Structure) -> Floats:
        """Of each equation's errors."""
        found = plain.scales * np.sqrt(self.stretches(plain))
        for g, sd in self._seen_sds.items():
            found[g] = min(found[g], sd)
        found[self.unit_variances] = 1.0
        return found

    @cached_property
    def _seen_sds(self) -> dict[int, float]:
        censored = [g for g, limit in self.limits.items() if not limit.is_binary]
        return {g: rough_sd(self.layout, g, self.is_seen()[:, g]) for g in censored}

    def _sds(self, parameters: Parameters, g: int, table: Table, rows: Ints) -> Floats:
        """(draw, row) or (draw, 1): of an equation's errors."""
        sds = np.sqrt(parameters.sigma[:, :, g, g])
        if parameters.system.by_group:
            groups, labels = np.zeros(len(rows), int), self.layout.table.group_labels
            for label, at in rows_by_group(table, rows):
                groups[at] = labels.index(str(label))
            sds = sds[:, groups]
        if (column := self.layout.weights_column) is None:
            return sds
        return sds / np.sqrt(row_weights(table, column, rows))

    # What is seen.

    def hides(self, g: int) -> bool:
        return g in self.limits

    def mean(self, parameters: Parameters, g: int, index: Floats, *where: Any) -> Floats:
        if g not in self.limits:
            return index
        return probability.mean(self.limits[g], index, self._sds(parameters, g, *where))

    def slope(self, parameters: Parameters, g: int, index: Floats, *where: Any) -> Floats:
        return probability.slope(self.limits[g], index, self._sds(parameters, g, *where))

    def paths(self, plain: Callable[[Sequence[Term]], Paths], outputs: Sequence[Term]) -> Paths:
        return LimitedPaths(plain, outputs, self.layout, self.limits)

    def gaps(self, solved: Floats, terms: Sequence[Term]) -> dict[int, np.ndarray]:
        variables, found = list(self.layout.variables), {}
        lefts = [equation.written for equation in self.layout.equations]
        for g in {each.selected for each in self.selections}:
            own = [each for each in self.selections if each.selected == g]
            is_out = np.any([solved[..., terms.index(lefts[s.by])] == s.value for s in own], axis=0)
            is_other = (self.layout.present[:, g] == 0) & ~np.any([s.is_out for s in own], axis=0)
            found[variables.index(lefts[g])] = is_out | is_other
        return found

    def review(self, values: Floats, names: Sequence[str], what: str) -> None:
        shares.warn_of_excess(self.shares, values, names, what)

    def errors(self, parameters: Parameters, rng: Generator) -> Floats:
        return probability.draw_errors(parameters, self.cells, rng)

    def log_rows(self, parameters: Parameters, subsets: Sequence[np.ndarray]) -> list[Floats]:
        edge = probability.edges(parameters, self.cells)
        return [probability.log_rows(parameters, self.cells, edge, each) for each in subsets]

    def is_seen(self) -> np.ndarray:
        return (self.cells.side == 0) & (self.layout.present > 0)

    def separations(self, spec: Any) -> list[str]:
        return list(separations(spec, self, range(len(spec.coefficients))))

    def maximum_likelihood(self, spec: Any) -> Maximum:
        return maximise(spec)

    # Its latent values.

    def latent_variables(self, system: Equations) -> dict[str, Variable]:
        labels = tuple(map(label_of, self.layout.row_labels()))
        each = Variable(("observation",), labels, False)
        return {f"latent_{self.layout.labels[g]}": each for g in self.limits}

    def draw_latent(self, parameters: Parameters, rng: Generator) -> dict[str, Floats]:
        layout, limited, seed = self.layout, list(self.limits), rng.integers(2**62)
        found = np.empty((len(limited), len(parameters.values), len(layout.rows)))
        is_seen = self.is_seen()

        def work(at: slice) -> None:
            some = parameters.part(at)
            left, right = some.sides(layout.table, layout.rows, layout.equations)
            latent = right + self.errors(some, np.random.default_rng([seed, at.start]))
            found[:, at] = np.moveaxis(np.where(is_seen, left, latent)[..., limited], -1, 0)

        for_batches(work, found.shape[1], is_seen.size, "Drawing latent values")
        return dict(zip(self.latent_variables(parameters.system), found, strict=True))
