"""The two-step posterior's data in whitened form, and the way back to coefficients."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.two_step_draws import TwoStepData
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.once import Remembering
from bsem_pymc.engine.packing.likelihood import regressors_of
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.features.calls import Call
from bsem_pymc.specification import Specification
from bsem_pymc.structure.coordinates import least_squares
from bsem_pymc.structure.names import Names


def _matrix_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


class TwoStepPosterior(Remembering):
    """`form` is "restricted", "unrestricted", or "regression" if nothing is instrumented.

    Every column is in units of its residuals' standard deviation, so that the bootstrap's
    symmetric roots do not depend on the data's units.
    """

    def __init__(self, spec: Specification, form: str) -> None:
        layout, self.spec = spec.layout, spec
        self.form = form if spec.has_endogenous_regressors else "regression"
        _check_shape(spec, self.form)
        self.weighing = (
            Posterior(spec) if spec.prior.marginals or not spec.prior.is_conjugate else None
        )
        self.coordinates = least_squares(spec.raw, layout, spec.instruments.fitted, spec.scales)
        regressors, self.stages = (
            regressors_of(spec, self.coordinates, 0),
            range(self.form != "regression", spec.size),
        )
        self.to_columns = regressors.loading[
            :, regressors.equation == self.stages[0]
        ]  # Q = W @ to_columns

        rows = layout.matrix() * np.sqrt(layout.weights())[:, None]
        basis, responses = rows @ self.to_columns, regressors.errors[:, self.stages]
        self.structural = np.column_stack(
            [regressors.loading[:, regressors.equation == 0], regressors.errors[:, 0]]
        )
        self.fits = basis.T @ (rows @ self.structural)
        if self.form == "unrestricted":  # The left side gets a reduced form too.
            responses = np.column_stack(
                [responses, np.eye(len(layout.terms))[layout.equations[0].left]]
            )
        residuals = rows @ responses - basis @ (basis.T @ (rows @ responses))
        self.units = np.append(spec.scales[self.stages], np.sqrt(np.mean(residuals[:, -1] ** 2)))[
            : residuals.shape[1]
        ]
        residuals[:, len(self.stages) :] /= self.units[len(self.stages) :]
        width = self.structural.shape[1] * (self.form == "restricted")
        both = np.column_stack([residuals, rows @ self.structural[:, :width]])
        scatter, centred = residuals.T @ residuals, residuals - residuals.mean(axis=0)
        arrays = (
            *(
                basis,
                residuals,
                centred @ _matrix_power(centred.T @ centred, -0.5),
                both[:, len(scatter) :],
            ),
            *(scatter, _matrix_power(scatter, 0.5), both.T @ both, self.fits[:, :width]),
        )
        self.sample = TwoStepData(*(np.array(array, order="C") for array in arrays))
        self.n, self.k, self.m, self.q = len(rows), basis.shape[1], len(scatter), max(width - 1, 0)

    @cached_property
    def handle(self) -> TwoStepData:
        return by_reference(self.sample)

    @cached_property
    def names(self) -> Names:
        names = self.spec.names
        terms = dict(names.terms)
        if self.form == "unrestricted":
            label = "discrepancy"
            while label in terms:
                label += "_"
            terms[label] = self.spec.layout.equations[1].terms
        return replace(names, terms=terms, errors=names.errors if self.form == "regression" else ())

    def coefficients(self, d: Any, delta: Any, library: Any = np) -> Any:
        """The values of `names`' coefficients, from arrays or tensors with any leading axes."""
        layout, regressions, extra = self.spec.layout, self.coordinates.regressions, []
        if self.form == "unrestricted":  # 2SLS on this draw of the reduced form: (34) and (35).
            lefts = [layout.equations[g].left for g in (*self.stages, 0)]
            fits = self.fits - (d * self.units) @ self.structural[lefts]
            x, y = fits[..., :-1], fits[..., -1:]
            solution = library.linalg.solve(x.mT @ x, x.mT @ y)
            back = self.spec.scales[0] * self.to_columns[regressions[1].columns]
            delta, extra = solution[..., 0], [(y - x @ solution)[..., 0] @ back.T]
        parts = (
            []
            if self.form == "regression"
            else [
                self.coordinates.centre[regressions[0].members] + delta @ regressions[0].loading.T
            ]
        )
        for a, g in enumerate(self.stages):
            back = self.units[a] * self.to_columns[regressions[g].columns]
            parts.append(self.coordinates.centre[regressions[g].members] - d[..., a] @ back.T)
        return library.concatenate(parts + extra, axis=-1)

    def log_prior(self, values: Floats) -> Floats:
        """The log weight that priors and restrictions give each row of coefficients."""
        if self.weighing is None:
            return np.zeros(len(values))
        return self.weighing.log_prior(
            self.spec.coordinates.theta(values[:, : len(self.spec.coefficients)])
        )


def _check_shape(spec: Specification, form: str) -> None:
    layout = spec.layout
    spec.written.require(Call.TWO_STEP)
    own = [equation for equation in layout.equations if not equation.is_first_stage]
    alike = layout.shares_terms
    regressors = {j for equation in layout.equations for j in equation.columns}
    for j in regressors.intersection(layout.endogenous):
        if layout.terms[j] not in layout.variables:
            raise ModelError(
                f"'{layout.terms[j].name}' holds an endogenous variable, and TwoStep needs a first "
                "stage for each such regressor. List it in endogenous=, or use System."
            )
    if not layout.is_linear:
        raise ModelError(
            "TwoStep cannot take an offset that is nonlinear in an endogenous variable."
        )
    if layout.written_identities or not (alike if form == "regression" else len(own) == 1):
        raise ModelError(
            "TwoStep takes one equation, or several with the same exogenous regressors, and no "
            "identities. For any other system use System."
        )
    if spec.tied or spec.prior.covariance.is_proper:
        raise ModelError(
            "TwoStep imposes priors and restrictions by reweighting, which cannot give an equality "
            "or a prior on Sigma. Combine the columns to build an equality in, or use System."
        )
