"""Classical estimates under the linear equalities. Priors and inequalities play no part."""

from functools import cached_property

import numpy as np
import pandas as pd

from bsem_pymc.analysis.classical.conditional_least_squares import conditional_least_squares
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Likelihood
from bsem_pymc.engine.newton import (
    add_by_param,
    climb,
    expand_likelihood,
    positive_curvature,
    scatter_at,
)
from bsem_pymc.engine.packing.likelihood import pack_likelihood
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ConvergenceWarning, ModelError, warn
from bsem_pymc.features.calls import Call
from bsem_pymc.features.plain import Maximum
from bsem_pymc.limits import check_limit
from bsem_pymc.options import choose
from bsem_pymc.specification import Specification

ESTIMATORS = ("ols", "2sls", "liml", "sur", "3sls", "fiml")


def estimate(
    posterior: Posterior, name: str, iterate: bool, corrected: bool | None = None
) -> pd.DataFrame:
    from scipy.linalg import block_diag

    name = choose(name.lower() if isinstance(name, str) else name, ESTIMATORS, "estimator")
    if iterate and name not in ("sur", "3sls"):
        raise ModelError(f"iterate=True applies to 'sur' and '3sls', not to '{name}'.")
    spec = posterior.spec
    check_limit("coefficients for this method", len(spec.coordinates))
    call = Call(f'estimate("{name}")')
    written = spec.for_call(call)
    _check_identified(spec, name)
    if corrected and name == "fiml":
        raise ModelError(
            "corrected=True does not apply to 'fiml', which divides by the number of rows."
        )
    corrected = not (iterate or name in ("sur", "fiml")) if corrected is None else corrected
    fits, attrs, sigma = Estimators(posterior, corrected), {}, dict[str, tuple[float, float]]()
    auxiliaries, slopes = spec.auxiliary.affine
    try:
        if written.needs_search(call):
            theta, auxiliaries, covariance = conditional_least_squares(
                spec, name == "2sls", corrected
            )
        elif name in ("ols", "2sls"):
            theta, covariance = fits.equation_wise(fits.data if name == "ols" else fits.fitted)
        elif name in ("sur", "3sls"):
            theta, covariance = fits.system_wide(
                fits.data if name == "sur" else fits.fitted, iterate
            )
        elif name == "liml":
            theta, covariance = fits.liml()
        else:
            is_limited = written.outcomes.is_limited
            found = written.outcomes.maximum_likelihood(spec) if is_limited else fits.fiml()
            theta, covariance, attrs["log_likelihood"], converged, entries = found
            sigma |= entries
            if not converged:
                warn(
                    "FIML did not converge: the likelihood may have no maximum.", ConvergenceWarning
                )
    except np.linalg.LinAlgError as error:
        raise ModelError(
            f"There is no '{name}' estimate: the rows are too few for a regular covariance matrix."
        ) from error
    count = len(spec.more_terms)
    values = np.append(spec.coordinates.coefficients(theta), auxiliaries[:count])
    slopes = block_diag(spec.coordinates.matrix.toarray(), slopes[:count])[:, : len(covariance)]
    derived = {
        n: d for n, d in spec.derived.items() if max(d.coefficients, default=0) < len(values)
    }
    gradients = [  # By the delta method.
        sum((node.derivative(k).at(values) * slopes[k] for k in node.coefficients), 0 * slopes[0])
        for node in derived.values()
    ]
    slopes = np.vstack([slopes, *gradients])
    se = np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0.0))
    table = pd.DataFrame(
        {"estimate": [*values, *(float(node.at(values)) for node in derived.values())], "se": se},
        index=[*written.names.coefficient_names, *derived],
    )
    for entry, pair in sigma.items():
        table.loc[entry] = pair
    table.attrs = attrs
    return table


def _check_identified(spec: Specification, name: str) -> None:
    counts, call = spec.identification, f"There is no '{name}' estimate"
    if counts.missing and name not in ("ols", "sur"):
        raise ModelError(f"{call}: only priors identify this model.")
    if not counts.by_instruments and name in ("2sls", "liml", "3sls"):
        raise ModelError(f"{call}: uncorrelated errors identify this model. Use 'fiml'.")
    if spec.counts.sum() <= max(len(equation.columns) for equation in spec.layout.equations):
        raise ModelError(f"{call}: without shrinkage, the rows are too few.")
    uses_first_stages = spec.has_endogenous_regressors and name in ("2sls", "liml", "3sls")
    if uses_first_stages and spec.instruments.rank >= spec.counts.sum():
        reason = f"the exogenous variables fit all {spec.counts.sum()} rows exactly"
        if name == "liml":
            raise ModelError(f"{call}: {reason}. Use 'fiml'.")
        warn(f"The '{name}' estimate instruments nothing, since {reason}.")


class Estimators:
    """Each returns θ and its covariance."""

    def __init__(self, posterior: Posterior, corrected: bool) -> None:
        self.posterior, self.spec = posterior, posterior.spec
        self.data = pack_likelihood(
            self.spec, posterior.regressors, self.spec.factors, with_prior=False
        )
        self.size = len(self.spec.coordinates)
        self.entries = np.eye(self.spec.size) if self.spec.is_diagonal else 1.0  # Those of Σ.
        regressions, size = self.spec.coordinates.regressions, self.spec.size
        used = [
            np.unique(np.concatenate([p.params for p in regressions[g::size]])).size
            for g in range(size)
        ]
        # The share of each equation's rows that counts towards its variance.
        self.kept = (
            np.maximum(self.data.df.sum() - corrected * np.array(used), 1) / self.data.df.sum()
        )

    @cached_property
    def fitted(self) -> Likelihood:
        """The same cross-products, with every column replaced by its fit on the exogenous ones."""
        factors = self.spec.instruments.fitted
        return pack_likelihood(self.spec, self.posterior.regressors, factors, with_prior=False)

    def normal_equations(self, data: Likelihood, weights: Floats) -> tuple[Floats, Floats]:
        """``X'(W ⊗ I)X`` and ``X'(W ⊗ I)e₀``, for one W or one for each covariance."""
        matrix, vector = np.zeros((self.size, self.size)), np.zeros(self.size)
        for h, n in enumerate(data.regressors):
            weight = np.broadcast_to(weights, data.ee.shape)[data.covariance[h]][
                data.equation[h, :n]
            ]
            add_by_param(
                matrix, data.param[h, :n], weight[:, data.equation[h, :n]] * data.xx[h, :n, :n]
            )
            add_by_param(vector, data.param[h, :n], (weight * data.xe[h, :, :n].T).sum(axis=1))
        return matrix, vector

    def moment_equations(self, weights: Floats) -> tuple[Floats, Floats]:
        """The same with the fits on the left side only. That matters if W differs by group."""
        spec = self.spec
        matrix, vector = np.zeros((self.size, self.size)), np.zeros(self.size)
        for h, part in enumerate(self.posterior.regressors):
            cross = (spec.instruments.fitted[h] @ part.loading).T @ spec.factors[h]
            weight = weights[spec.covariance_of[h]][part.equation]
            add_by_param(matrix, part.param, weight[:, part.equation] * (cross @ part.loading))
            add_by_param(vector, part.param, (weight * (cross @ part.errors)).sum(axis=1))
        return matrix, vector

    def in_coefficients(self, theta: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The coefficients and their standard errors."""
        coordinates = self.spec.coordinates
        variances = coordinates.matrix.multiply(coordinates.matrix @ covariance).sum(axis=1)
        return coordinates.coefficients(theta), np.sqrt(np.maximum(variances, 0.0))

    def variances(self, theta: Floats) -> Floats:
        return np.diag(scatter_at(self.data, theta)[0].sum(axis=0)) / (
            self.data.df.sum() * self.kept
        )

    def equation_wise(self, data: Likelihood) -> tuple[Floats, Floats]:
        weights = np.diag(self.spec.scales**2)  # Equal weights in the data's own units.
        matrix, vector = self.normal_equations(data, weights)
        theta, bread = np.linalg.solve(matrix, vector), np.linalg.inv(matrix)
        return theta, bread @ self.normal_equations(data, weights**2 * self.variances(theta))[
            0
        ] @ bread

    def system_wide(self, data: Likelihood, iterate: bool) -> tuple[Floats, Floats]:
        theta = self.equation_wise(data)[0]
        for _ in range(5000):
            sigma = scatter_at(self.data, theta)[0] / self.data.df[:, None, None]
            sigma *= self.entries / np.sqrt(np.outer(self.kept, self.kept))
            if np.linalg.cond(sigma).max() > 1e14:
                raise np.linalg.LinAlgError
            matrix, vector = self.normal_equations(data, np.linalg.inv(sigma))
            if self.spec.by_group and data is not self.data:
                step = np.linalg.solve(*self.moment_equations(np.linalg.inv(sigma))) - theta
            else:
                step = np.linalg.solve(matrix, vector) - theta
            theta = theta + step
            if not iterate or step @ matrix @ step < 1e-18:
                break
        else:
            warn("The iterated estimate did not converge in 5,000 rounds.", ConvergenceWarning)
        return theta, np.linalg.inv(matrix)

    def liml(self) -> tuple[Floats, Floats]:
        owner = self.spec.coordinates.equation
        if (owner < 0).any():
            raise ModelError(
                "LIML takes one equation at a time, so it cannot impose restrictions across "
                "equations. Use '3sls' or 'fiml'."
            )
        theta, covariance = np.zeros(self.size), np.zeros((self.size, self.size))
        for g in np.unique(owner):
            own, pick = np.flatnonzero(owner == g), np.diag(np.arange(self.spec.size) == g)
            grams = []
            for data in (self.data, self.fitted):
                matrix, vector = self.normal_equations(data, pick)
                grams.append(
                    np.block(
                        [
                            [matrix[np.ix_(own, own)], vector[own, None]],
                            [vector[own], data.ee[:, g, g].sum()],
                        ]
                    )
                )
            residual = grams[0] - grams[1]
            kappa = 1 / np.linalg.eigvals(np.linalg.solve(grams[0], residual)).real.max()
            k_class = grams[0] - kappa * residual
            covariance[np.ix_(own, own)] = np.linalg.inv(k_class[:-1, :-1])
            theta[own] = covariance[np.ix_(own, own)] @ k_class[:-1, -1]
        return theta, covariance * self.variances(theta)[owner]

    def fiml(self) -> Maximum:
        spec, jacobian = self.spec, self.posterior.target.jacobian
        jacobian = jacobian._replace(
            sign=0 * jacobian.sign, rows=jacobian.rows + spec.prior.df_correction
        )
        jacobians = jacobian, self.posterior.target.by_row
        start = self.posterior.start
        if spec.identification.by_instruments:
            start = self.system_wide(self.fitted, False)[0]
        theta, point, converged = climb(
            lambda x: expand_likelihood(self.data, jacobians, x), start, 1e-14
        )
        rows = self.data.df
        sigma = (
            scatter_at(self.data, theta)[0]
            / rows[:, None, None]
            * np.outer(spec.scales, spec.scales)
            * self.entries
        )
        height = -0.5 * rows @ (np.linalg.slogdet(sigma)[1] + spec.size * (1 + np.log(2 * np.pi)))
        height += spec.log_jacobian(spec.coordinates.coefficients(theta))
        covariance = np.linalg.inv(positive_curvature(point))
        return Maximum(theta, covariance, float(height), converged, {})
