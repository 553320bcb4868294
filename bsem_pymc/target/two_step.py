"""The two-step posterior's data in whitened form, and the way back to coefficients."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.kernels.two_step import Sample
from bsem_pymc.spec.coordinates import least_squares
from bsem_pymc.spec.factor import project
from bsem_pymc.spec.names import Names
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.pack import slots_of
from bsem_pymc.target.posterior import Posterior


def _matrix_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


class TwoStepPosterior:
    """`form` is "restricted", "unrestricted", or "regression" if nothing is instrumented.

    Every column is in units of its residuals' standard deviation, so that the bootstrap's
    symmetric roots do not depend on the data's units.
    """

    def __init__(self, structure: Structure, form: str) -> None:
        layout, self.structure = structure.layout, structure
        self.form = form if structure.has_endogenous_regressors else "regression"
        _check_shape(structure, self.form)
        self.weighing = (
            Posterior(structure)
            if structure.prior.beliefs or not structure.prior.is_conjugate
            else None
        )
        self.coordinates = least_squares(
            structure.raw, layout, project(structure.factors, layout.exogenous)[0], structure.scales
        )
        slots, self.stages = (
            slots_of(structure, self.coordinates, 0),
            range(self.form != "regression", structure.size),
        )
        self.to_columns = slots.loading[:, slots.equation == self.stages[0]]  # Q = W @ to_columns

        rows = layout.matrix() * np.sqrt(layout.weights())[:, None]
        basis, responses = rows @ self.to_columns, slots.errors[:, self.stages]
        self.structural = np.column_stack(
            [slots.loading[:, slots.equation == 0], slots.errors[:, 0]]
        )
        self.fits = basis.T @ (rows @ self.structural)
        if self.form == "unrestricted":  # The left side gets a reduced form too.
            responses = np.column_stack(
                [responses, np.eye(len(layout.terms))[layout.equations[0].left]]
            )
        residuals = rows @ responses - basis @ (basis.T @ (rows @ responses))
        self.units = np.append(
            structure.scales[self.stages], np.sqrt(np.mean(residuals[:, -1] ** 2))
        )[: residuals.shape[1]]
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
        self.sample = Sample(*(np.array(array, order="C") for array in arrays))
        self.n, self.k, self.m, self.q = len(rows), basis.shape[1], len(scatter), max(width - 1, 0)

    @cached_property
    def handle(self) -> Sample:
        return by_reference(self.sample)

    @cached_property
    def names(self) -> Names:
        names = self.structure.names
        terms = dict(names.terms)
        if self.form == "unrestricted":
            label = "discrepancy"
            while label in terms:
                label += "_"
            terms[label] = self.structure.layout.equations[1].terms
        return replace(names, terms=terms, errors=names.errors if self.form == "regression" else ())

    def coefficients(self, d: Any, delta: Any, library: Any = np) -> Any:
        """The values of `names`' coefficients, from arrays or tensors with any leading axes."""
        layout, panels, extra = self.structure.layout, self.coordinates.panels, []
        if self.form == "unrestricted":  # 2SLS on this draw of the reduced form: (34) and (35).
            lefts = [layout.equations[g].left for g in (*self.stages, 0)]
            fits = self.fits - (d * self.units) @ self.structural[lefts]
            x, y = fits[..., :-1], fits[..., -1:]
            solution = library.linalg.solve(x.mT @ x, x.mT @ y)
            back = self.structure.scales[0] * self.to_columns[panels[1].columns]
            delta, extra = solution[..., 0], [(y - x @ solution)[..., 0] @ back.T]
        parts = (
            []
            if self.form == "regression"
            else [self.coordinates.centre[panels[0].members] + delta @ panels[0].loading.T]
        )
        for a, g in enumerate(self.stages):
            back = self.units[a] * self.to_columns[panels[g].columns]
            parts.append(self.coordinates.centre[panels[g].members] - d[..., a] @ back.T)
        return library.concatenate(parts + extra, axis=-1)

    def log_prior(self, values: Floats) -> Floats:
        """The log weight that priors and restrictions give each row of coefficients."""
        if self.weighing is None:
            return np.zeros(len(values))
        return self.weighing.log_prior(
            self.structure.coordinates.theta(values[:, : len(self.structure.coefficients)])
        )


def _check_shape(structure: Structure, form: str) -> None:
    layout = structure.layout
    own = [equation for equation in layout.equations if not equation.is_first_stage]
    alike = len({frozenset(equation.columns) for equation in layout.equations}) == 1
    if len(layout.identities) or not (alike if form == "regression" else len(own) == 1):
        raise ModelError(
            "TwoStep takes one equation, or several with the same exogenous regressors, and no "
            "identities. For any other system use System."
        )
    if structure.statements.tied or structure.prior.covariance.is_proper:
        raise ModelError(
            "TwoStep imposes priors and restrictions by reweighting, which cannot give an equality "
            "or a prior on Sigma. Combine the columns to build an equality in, or use System."
        )
