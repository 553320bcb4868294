"""The observed variable: each row's density with its Jacobian, and draws that solve the system."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.language.terms import Term
from bsem_pymc.pymc_models.feature_density import Given, Rows
from bsem_pymc.pymc_models.generative.data import RowData, checked, is_changed
from bsem_pymc.pymc_models.generative.newton import SolveRows
from bsem_pymc.pymc_models.parts import log_jacobians, structural_tensor, times_by_group
from bsem_pymc.pymc_models.rows import RowDensity
from bsem_pymc.specification import Specification
from bsem_pymc.structure.columns.own_scale import log_to_own_scale
from bsem_pymc.structure.names import storable


def add_observed(spec: Specification, given: Given, taken: set[str]) -> None:
    """`given` has the written coefficients as ``values``, ``sigma``, and the features' own."""
    layout, observed = spec.written.layout, _Observed(spec)
    name, dim = storable("system", taken), storable("endogenous", taken)
    pm.modelcontext(None).add_coords(
        {"row": layout.row_labels(), dim: layout.names(layout.endogenous)}
    )
    given = given | observed.add_data(RowData(layout, taken))

    def by_name(inputs: Any) -> Given:
        return dict(zip(given, inputs, strict=False))

    cores = [",".join(f"a{i}_{d}" for d in range(x.ndim)) for i, x in enumerate(given.values())]
    pm.CustomDist(
        name,
        *given.values(),
        dist=lambda *inputs: observed.draw(by_name(inputs)),
        logp=lambda y, *inputs: observed.logp(y, by_name(inputs)),
        signature=f"({'),('.join(cores)})->(m)",
        class_name="System",
        observed=pt.as_tensor(observed.y),  # As a tensor, so that PyMC leaves any NaN alone.
        dims=("row", dim),
    )


class _Observed:
    def __init__(self, spec: Specification) -> None:
        self.system, self.layout = spec.written, spec.written.layout
        self.density, self.endogenous = RowDensity(spec), list(self.layout.endogenous)
        self.y = self.layout.matrix()[:, self.endogenous]
        self.newton = None if self.layout.is_linear else SolveRows(self.system)
        self.exogenous = [j for j in self.layout.exogenous if not j or self.layout.terms[j].cells]

    def add_data(self, data: RowData) -> Given:
        system, layout = self.system, self.layout
        terms = [layout.terms[j] for j in self.exogenous if j]
        columns = [data.term(term) for term in terms]
        known = [data.term(term) for term in self.newton.known] if self.newton else []
        others = {k: x for part in self.density.parts for k, x in part.add_data(data).items()}
        if system.by_group or system.coefficients.varies.any():
            others["group"] = data.add(str(layout.table.groups), layout.group)
        if (name := layout.weights_column) is not None:
            others["weights"] = data.add(name, layout.weights(), Term.of_cell(name))

        count = data.count()  # Whatever is cut to it is checked before it is used.

        def stacked(columns: list[Any]) -> Any:
            return pt.stack([pt.ones(count), *(column[:count] for column in columns)], axis=1)

        given = {key: x[:count] for key, x in others.items()} | {"z": stacked(columns)}
        if self.newton:
            changes = [data.is_changed(term) for term in self.newton.known]
            given |= {
                "known": stacked(known),
                "is_changed": pt.stack([np.array(False), *changes]).any(),
            }
        return given

    def _rows(self, y: Any, given: Given) -> Rows:
        count, terms = given["z"].shape[0], len(self.layout.terms)
        columns = [0, *(j for j in self.exogenous if j), *self.endogenous]
        order = [columns.index(j) if j in columns else 0 for j in range(terms)]
        now = pt.concatenate([given["z"], y], axis=1)[:, order]
        group = given.get("group", pt.zeros(count, int))
        rows = Rows([now], group, given.get("weights", pt.ones(count)), 1.0, group)
        for part in self.density.parts:
            rows = part.complete(rows, given)
        return rows

    def logp(self, y: Any, given: Given) -> Any:
        """``u = y Γ + z B`` has the shocks' density, and y's is that times ``|Γ|``."""
        size, matrix = self.system.size, structural_tensor(self.system, given["values"])
        message = "The observed rows are not as many as the data's. Give pm.observe the new ones."
        y = checked(y, pt.eq(y.shape[0], given["z"].shape[0]), message)
        if self.newton:
            y = checked(
                y,
                ~(given["is_changed"] | is_changed(y, self.y)),
                "A nonlinear system has a density at its own data only, since its Jacobian would "
                "not follow a change. Build a System on the other data.",
            )
        density = self.density.on(self._rows(y, given))
        shocks = density.shocks(density.filtered(matrix[..., :size], given), given)
        log_jacobian = log_jacobians(self.system, matrix, density.rows.group)
        total = density.log_density(shocks, given["sigma"], given) + log_jacobian
        if (to_columns := log_to_own_scale(self.layout)).any():  # It is known for these rows only.
            known = pt.as_tensor(to_columns).take(pt.arange(y.shape[0]), mode="clip")
            total += known * ~is_changed(y, self.y)
        return total

    def draw(self, given: Given) -> Any:
        """``y = (u - z B) Γ⁻¹``, in which an identity's error is zero."""
        system, count, size = self.system, given["z"].shape[0], self.system.size
        matrix = structural_tensor(system, given["values"])
        density = self.density.on(self._rows(pt.zeros((count, len(self.endogenous))), given))
        errors, group = density.draw_errors(matrix[..., :size], given), density.rows.group
        if self.newton:
            return self.newton(given["values"], errors, given["known"], group)
        matrix = matrix if system.coefficients.varies.any() or matrix.ndim == 2 else matrix[0]
        gaps = errors @ np.eye(size, len(self.endogenous))
        gaps -= times_by_group(density.rows.lagged[0], matrix, group)
        return times_by_group(gaps, pt.linalg.inv(matrix[..., self.endogenous, :]), group)
