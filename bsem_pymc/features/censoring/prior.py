"""The default prior of a model with limited outcomes. It is proper, so separation does no harm.

Each equation's coefficients have one joint normal, a g-prior, which follows them when units,
origins or the regressors' basis change. A binary equation's is centred on an index of zero, and any
other on least squares. Σ is an inverse Wishart, with each binary error then scaled to variance 1
(Barnard, McCulloch and Meng 2000). Without correlations, a variance is diffuse if it can be.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.features.censoring.separation import refuse_separation
from bsem_pymc.priors.default.choice import Default, DefaultPrior, Factors
from bsem_pymc.priors.default.signs import kept_signs
from bsem_pymc.priors.default.weak import weak_covariance
from bsem_pymc.priors.default.wide_normals import SLOPES, wide_marginals
from bsem_pymc.priors.distributions import CovariancePrior, Tilt, covariance_prior
from bsem_pymc.priors.prior import Prior
from bsem_pymc.priors.propriety import unbounded
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.reduction.qr import reduce_rows

INDEX = 1.5  # By one standard deviation of the prior, a probit's index moves this much.
_FLOOR = 0.02  # Of a conditional variance in `_tilts`, so that the prior stays proper.


class LimitedPrior(DefaultPrior):
    @property
    def outcomes(self) -> Any:
        return self.structure.outcomes

    def choose(self) -> Default:
        name, structure, fallback = self.arguments.default_prior, self.structure, ""
        if name == "reference":
            raise ModelError(
                f'default_prior="reference" cannot take {self.outcomes.text}. Leave it out, for a '
                "default that suits such outcomes."
            )
        if name == "auto" and structure.has_feedback and self.wanted:
            fallback = f"it is not defined beside {self.outcomes.text}"
        name, stated = "weak" if name == "auto" else name, self.arguments.priors.get("Sigma")
        if name == "diffuse":
            may_be_diffuse = not self._has_binary_correlations()
        else:
            may_be_diffuse = not self._has_correlations() and not self._shortage()
        if stated is None and may_be_diffuse:
            stated = "diffuse"
        if stated is None:
            return Default(name, None, None, fallback)
        covariance = covariance_prior(stated, structure.size, structure.is_diagonal)
        self._check_stated(covariance)
        return Default(name, covariance, None, fallback)

    def _has_correlations(self) -> bool:
        return self.structure.size > 1 and not self.structure.is_diagonal

    def _has_binary_correlations(self) -> bool:
        return self._has_correlations() and bool(self.outcomes.unit_variances)

    def _check_stated(self, covariance: CovariancePrior) -> None:
        binary, labels = self.outcomes.unit_variances, self.structure.layout.labels
        remedy = "Leave out the prior of Sigma, or give an inverse Wishart with a diagonal scale."
        for g in binary:
            if np.delete(covariance.scale[g], g).any():
                raise ModelError(
                    f"binary= cannot take a scale of Sigma's prior that links '{labels[g]}' to "
                    f"another equation. {remedy}"
                )
        if covariance.is_proper:
            return
        if self._has_binary_correlations():
            raise ModelError(
                "binary= cannot take a diffuse prior of Sigma, which piles the correlations of "
                f"{listed(labels[g] for g in binary)} up at 1 and -1. {remedy}"
            )
        if shortage := self._shortage():
            raise ModelError(
                f'Under a diffuse prior, {shortage}. Leave out default_prior="diffuse", and any '
                "such prior of Sigma."
            )

    def _shortage(self) -> str:
        """Why too little is seen for a diffuse prior on Σ, if so."""
        structure, layout = self.structure, self.outcomes.layout
        binary = self.outcomes.unit_variances
        is_seen = np.delete(self.outcomes.is_seen(), binary, axis=1)
        own_terms = structure.raw.first[-1] * (structure.group_count > 1 and not structure.by_group)
        needed = structure.size + len(layout.exogenous) + own_terms
        for c in range(len(structure.covariance_rows)) if is_seen.size else ():
            own = is_seen[(layout.group * structure.by_group) == c]
            rows = own.sum(axis=0).min() if structure.is_diagonal else own.all(axis=1).sum()
            if rows < needed:
                names = listed(np.delete(layout.labels, binary))
                return f"Sigma needs {needed} rows without censoring of {names}, and has {rows}"
        return ""

    def complete(self, default: Default) -> Prior:
        covariance = self._identified(default.covariance or self._weak_covariance())
        prior = super().complete(default._replace(covariance=covariance))
        flat = unbounded(self.structure, prior, range(len(self.structure.coefficients)))
        refuse_separation(self.structure, self.outcomes, flat)
        return prior

    def weak_factors(self, name: str) -> Factors:
        marginals = []
        for g in range(self.structure.size) if self.wanted else ():
            marginals += self._wide_normal(g)
        signs = kept_signs(self.structure, name, self.arguments.keep_sign)
        return Factors(marginals, signs, self.statements.slope)

    def _wide_normal(self, g: int) -> list[Marginal]:
        scaling, layout = self.scaling, self.structure.layout
        equation = layout.equations[g]
        data = self._by_leverage(g) if self.outcomes.hides(g) else scaling.data(g)
        if g in self.outcomes.unit_variances:
            data[..., equation.left] -= data[..., layout.terms.index(equation.written)]
            length = INDEX * np.sqrt(self.structure.counts.sum())
        else:
            stretch = self.outcomes.stretches(self.structure)[g]
            length = SLOPES * stretch * scaling.length(g, scaling.estimate.centre)
        return list(wide_marginals(scaling, g, data / length, equation.columns, self.identifying))

    def _by_leverage(self, g: int) -> Floats:
        """The data's factors, with each row weighted by its leverage over the average one.

        In a plain g-prior, the rarer a dummy the wider its prior, which is all that holds it under
        separation. These weights give it about the width that any row's index has.
        """
        structure, layout = self.scaling.structure, self.structure.layout
        matrix, regression = layout.matrix(), structure.raw.regressions[g]
        x = matrix[:, regression.columns] @ regression.loading * np.sqrt(layout.weights())[:, None]
        leverages = (np.linalg.qr(x)[0] ** 2).sum(axis=1) + 1e-9
        weights = layout.weights() * leverages / leverages.mean()
        return reduce_rows(matrix, weights, layout.group, structure.group_count)

    def _weak_covariance(self) -> CovariancePrior:
        plain = weak_covariance(self.structure)
        ratios = self.outcomes.rough_sds(self.structure) / self.structure.scales
        scale = np.diag(plain.scale) * ratios**2
        scale[self.outcomes.unit_variances] = 1.0
        if self.structure.is_diagonal:
            text = f"InverseGamma(alpha=1.5, beta=[{', '.join(f'{s / 2:.4g}' for s in scale)}])"
        else:
            text = (
                f"InverseWishart(nu={plain.df:g}, scale=[{', '.join(f'{s:.4g}' for s in scale)}])"
            )
        return CovariancePrior(text, plain.df, np.diag(scale))

    def _identified(self, covariance: CovariancePrior) -> CovariancePrior:
        """A binary error's own scale drops out when its variance is made 1."""
        scale, binary = covariance.scale.copy(), self.outcomes.unit_variances
        scale[binary, binary] = 0.0
        tilts = tuple(self._tilts()) if self.wanted and not self.structure.is_diagonal else ()
        return replace(covariance, scale=scale, unit_variances=tuple(binary), tilts=tilts)

    def _tilts(self) -> Iterator[Tilt]:
        """Keep wide priors on a probit's controls from pulling its slope to the naive one.

        The data fix k coefficients in units of what the regressors' errors leave of the probit's.
        If that has variance v, a flat prior on them is a factor ``v^(k/2)``, which this cancels.
        """
        structure, binary = self.structure, self.outcomes.unit_variances
        table, free = structure.coefficients, structure.raw.free
        for g in binary:
            moves = structure.identification.shocks[:, structure.layout.equations[g].columns]
            if given := [k for k in np.flatnonzero(moves.any(axis=1)).tolist() if k not in binary]:
                count = self.scaling.openness[free[table.equation[table.place[free]] == g]].sum()
                yield Tilt((*given, g), float(count) / len(structure.covariance_rows), _FLOOR)
