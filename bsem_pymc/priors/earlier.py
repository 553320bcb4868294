"""The default prior of result formats 1 and 2, under which such a file reloads.

It differs from today's in four ways. Its wide normals are the weak prior's, on every slope of an
equation that has an endogenous regressor or ar(). A coefficient with a stated prior leaves the
information matrix. It counts columns, and not their spans. And it ignores ar() in the data.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats
from bsem_pymc.priors.default.choice import Default, DefaultPrior, Factors
from bsem_pymc.priors.default.instrument_sets import InstrumentSet
from bsem_pymc.priors.default.reference import Reference
from bsem_pymc.priors.default.scaling import obey_identities
from bsem_pymc.priors.default.signs import kept_signs
from bsem_pymc.priors.default.uncorrelated import power_factors
from bsem_pymc.priors.default.weak import weak_marginals
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.coordinates import least_squares
from bsem_pymc.structure.instruments import varying_instruments
from bsem_pymc.structure.reduction.qr import by_equation, pool, project, span, units_of, with_rows
from bsem_pymc.structure.structure import Structure


class EarlierDefaultPrior(DefaultPrior):
    def reduced_form_covariance(self) -> Floats | str:
        structure, layout = self.structure, self.structure.layout
        factors, counts, by_group = structure.factors, structure.counts, structure.by_group
        varying = varying_instruments(layout, structure.coefficients)
        labels, size, omega = layout.table.group_labels, structure.size, []
        units, endogenous = units_of(pool(factors)), list(layout.endogenous)
        for c, groups in enumerate(
            np.arange(len(counts)).reshape(-1, 1 if by_group else len(counts))
        ):
            fitted, rank = project(factors[groups], layout.exogenous, varying)
            rows, where = counts[groups].sum(), f" in group '{labels[c]}'" if by_group else ""
            if rows < rank + size:
                return f"it needs {rank + size} rows{where}, and there are {rows}"
            residuals = obey_identities(layout, np.concatenate(factors[groups] - fitted), units)
            spreads = np.linalg.svdvals((residuals / units)[:, endogenous])
            if spreads[size - 1] < 1e-7 * max(spreads[0], np.sqrt(rows)):
                return f"the exogenous variables fit a combination of the left sides exactly{where}"
            omega.append(residuals[:, endogenous].T @ residuals[:, endogenous] / (rows - rank))
        return np.array(omega)

    def flat_priors(self) -> list[str]:
        return [m.name for m in self.statements.marginals if not m.dist.is_proper]

    def factors(self, default: Default, covariance: CovariancePrior) -> Factors:
        structure, table, layout = (
            self.structure,
            self.structure.coefficients,
            self.structure.layout,
        )
        signs = kept_signs(structure, default.name, self.arguments.keep_sign)
        is_wide = np.array([bool(equation.ar) for equation in layout.equations])[table.equation]
        df_correction, powers, reference = 0.0, list[Marginal](), None
        if default.omega is not None:
            equations = table.equation[np.isin(table.column, layout.endogenous)]
            is_wide |= np.isin(table.equation, equations) & (table.column != 0)
            stated = [marginal.about for marginal in self.statements.marginals]
            covered = [*stated, *self.minnesota.coefficients, *self.identifying]
            reference = _reference(structure, covered, default.omega)
        elif default.name == "reference" and structure.is_diagonal:
            is_wide |= structure.identification.feedback
            df_correction, powers = self._equal_powers(covariance)
        normals = weak_marginals(structure, [k for k in self.wanted if is_wide[table.place[k]]])
        return Factors(powers + normals, signs, self.statements.slope, df_correction, reference)

    def _equal_powers(self, covariance: CovariancePrior) -> tuple[float, list[Marginal]]:
        structure, table = self.structure, self.structure.coefficients
        feedback, minnesota = structure.identification.feedback, self.minnesota
        places = table.place[[k for k in self.wanted if k not in structure.tied]]
        counts = np.bincount(table.equation[places], ~feedback[places], structure.size)
        residuals = {}
        for g in np.unique(table.equation[feedback]).tolist():
            others = np.flatnonzero((table.equation == g) & ~feedback)
            data = with_rows(structure.factors, minnesota.rows[minnesota.mask[:, g] > 0])
            varying = table.column[others[table.varies[others]]].tolist()
            residuals[g] = data - project(data, table.column[others].tolist(), varying)[0]
        in_loops = {g: counts[g] for g in residuals}
        return power_factors(structure, in_loops, residuals, covariance, is_whole=True)


def _reference(structure: Structure, stated: Sequence[int | None], omega: Floats) -> Reference:
    layout, table, factors = structure.layout, structure.coefficients, structure.factors
    counts, raw = structure.identification, structure.raw
    is_open = np.array([k not in stated for k in raw.free.tolist()])
    alone = np.bincount(raw.matrix.indices, minlength=len(raw)) == 1
    is_plain = np.isin(table.index, raw.free[is_open & alone]).all(axis=0)
    saturated = [
        g
        for g in range(structure.size)
        if len(factors) == 1 and is_plain[table.equation == g].all()
        if not counts.endogenous[g] and not counts.excluded[g]
    ]
    in_saturated = np.isin(table.equation, saturated)
    may_share = is_plain & ~in_saturated & (table.varies | (len(factors) == 1))
    times = np.bincount(table.column[may_share], minlength=len(layout.terms))
    shared = [j for j in layout.exogenous if times[j] == structure.size - len(saturated)]
    is_taken_out = in_saturated | np.isin(table.column, shared)
    left = raw.subset(is_open & ~is_taken_out[table.place[raw.free]])
    partialled, floors = factors - project(factors, shared, shared)[0], np.zeros(factors.shape[:2])
    others = [j for j in layout.exogenous if j not in shared]
    fitted = np.zeros((len(factors), len(others), factors.shape[2]))
    for rows, factor in zip(fitted, factors, strict=True):
        basis = span(factor, shared + others)[0][:, len(shared) :]
        rows[: basis.shape[1]] = basis.T @ factor
    fitted[:, :, shared] = 0.0
    fitted = obey_identities(layout, fitted, units_of(pool(factors)))[:, None]
    return Reference(
        omega=omega,
        openness=np.isin(np.arange(len(table) + 1), raw.free[is_open]).astype(float),
        saturated=tuple(saturated),
        exogenous=len(layout.equations[saturated[0]].columns) if saturated else 0,
        shared=len(shared),
        coordinates=least_squares(left, layout, partialled, structure.scales, floors=floors),
        stated=sparse.csr_array((0, len(left))),
        fitted=fitted,
        explained=fitted,
        instrument_sets=_instrument_sets(structure, is_plain),
    )


def _instrument_sets(structure: Structure, is_plain: np.ndarray) -> tuple[InstrumentSet, ...]:
    """The first stages together, if they share instruments; and each other equation alone.

    `is_plain` says which places are free of stated priors and equalities.
    """
    layout, coefficients, factors = structure.layout, structure.coefficients, structure.factors
    identification = structure.identification
    equation, column, groups = coefficients.equation, coefficients.column, len(factors)
    count = np.where(coefficients.varies, groups, 1)

    def instruments_of(members: list[int]) -> list[int]:
        return [
            j
            for j in layout.equations[members[0]].columns
            if j and j in layout.exogenous and not layout.identities[:, j].any()
            if equation[column == j].tolist() == members and is_plain[column == j].all()
            if len(set(count[column == j])) == 1
        ]

    def slopes_on(members: list[int]) -> int:
        """The most coefficients that another equation has on variables which these move."""
        moved = identification.shocks[members].any(axis=0)[column] & ~np.isin(equation, members)
        return int(np.bincount(equation, count * moved).max())

    movers = [g for g in range(len(layout.equations)) if slopes_on([g])]
    stages = [g for g in movers if not identification.endogenous[g]]
    together = stages if stages and instruments_of(stages) else []
    found = []
    for members in [together] * bool(together) + [[g] for g in movers if g not in together]:
        columns = instruments_of(members)
        needed = max(len(members), slopes_on(members), 0 if members[0] in stages else 4)
        surplus = int(count[np.isin(column, columns)].sum()) // len(members) - needed
        if surplus > 0:
            others = [j for j in layout.exogenous if j not in columns]
            fitted = project(factors, others, column[coefficients.varies].tolist())[0]
            residuals = (factors - fitted) * np.isin(np.arange(len(layout.terms)), columns)
            each = by_equation(residuals, len(members))
            found.append(InstrumentSet(tuple(members), len(columns), surplus, each))
    return tuple(found)
