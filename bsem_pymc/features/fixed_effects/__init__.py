"""Fixed effects: an intercept in each equation for each value of some columns, with a flat prior.

They are swept out of the data, and drawn again when a result needs them. Beside a feature that
weights rows or shifts groups that is not exact, so there they are sampled, which only NUTS can do.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.errors import ModelError
from bsem_pymc.features import calls
from bsem_pymc.features.base import Feature, texts
from bsem_pymc.features.calls import Call
from bsem_pymc.features.fixed_effects.levels import Levels
from bsem_pymc.features.fixed_effects.within import within_factors
from bsem_pymc.features.plain import Effects, ErrorProcess
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Variable
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.structure import Structure

EFFECT = "fixed_effect"


class FixedEffects(Effects):
    text = "absorb="
    takes = (
        calls.FITS
        | calls.REPORTS
        | calls.PREDICTIONS
        | calls.DYNAMICS
        | calls.GENERATIVE
        | calls.ESTIMATES
        | calls.FROM_FACTORS
        | {Call.METROPOLIS, Call.BOOTSTRAP, Call.PRIOR_SENSITIVITY}
        | {Call.PLOT_PRIORS, Call.PLOT_LIKELIHOOD}
    )
    may_conflict = frozenset({Call.GIBBS, Call.COLLAPSED, Call.OLS, Call.TWO_SLS})

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return bool(layout.absorbed)

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.layout)

    @staticmethod
    def sampled_beside(system: Equations) -> list[Feature]:
        """The features that keep the effects from being swept out. A filter of errors does not."""
        others = [f for f in system.features if f.needs_rows and not f.is_prior_only]
        return [feature for feature in others if not isinstance(feature, ErrorProcess)]

    def check(self, plain: Structure, system: Equations) -> None:
        if self.layout.present.all():
            return
        seen = np.column_stack([self.levels.sums(column) for column in self.layout.present.T])
        if not seen.all():
            level, g = np.argwhere(seen == 0)[0]
            raise ModelError(
                f"Equation '{self.layout.labels[g]}' has no left side where "
                f'{self.levels.labels[level]}, so with missing="keep" nothing determines its '
                "fixed effect there. Drop those rows."
            )

    def conflict(self, system: Equations, call: Call) -> str | None:
        others = self.sampled_beside(system)
        if others and call in calls.FITS:
            return f"{texts([*others, self], 'with')}. {calls.REMEDIES[call]}"
        if system.needs_search(call) and not self.layout.present.all():
            return f'missing="keep" with {self.text}. Write the effects as C(column).'
        return None

    def caution(self, call: Call) -> str | None:
        if call is not Call.PRIOR_PREDICTIVE:
            return None
        return (
            f"The effects of {self.text} have a flat prior, which cannot be drawn. In {call} they "
            'are fitted to the data at each draw, so only the rest is judged. pooling="partial" '
            "gives effects a prior."
        )

    def variables(self, system: Equations) -> dict[str, Variable]:
        return self.latent_variables(system) if self.sampled_beside(system) else {}

    def latent_variables(self, system: Equations) -> dict[str, Variable]:
        return {EFFECT: Variable(("level", "equation"), tuple(self.levels.labels), False)}

    def draw_latent(self, parameters: Parameters, rng: Generator) -> dict[str, Floats]:
        """Exact if they were swept out. Only a prior's draws lack any others, which are fitted."""
        system, layout = parameters.system, self.layout
        if not self.sampled_beside(system):
            return {EFFECT: self.recovered(parameters, np.arange(self.levels.count), rng)}
        none = np.zeros((len(parameters.values), self.levels.count, system.size))
        shocks = replace(parameters, others={**parameters.others, EFFECT: none}).innovations()
        shocks = np.where(layout.present, shocks, np.nan).swapaxes(0, 1)
        estimate = self.levels.estimate(self.filled(shocks.reshape(1, len(shocks), -1))[0])
        return {EFFECT: estimate.reshape(self.levels.count, -1, system.size).swapaxes(0, 1)}

    def describe_rows(self) -> list[tuple[str, str]]:
        return [("fixed effects", f"{self.rank:,}, for each {' and each '.join(self.columns)}")]

    @property
    def rank(self) -> int:
        return self.levels.rank

    @property
    def columns(self) -> tuple[str, ...]:
        return self.layout.absorbed

    @property
    def clusters(self) -> Ints:
        return self.levels.codes[:, 0]

    def sweep(self, matrix: Floats) -> None:
        self.levels.sweep(matrix)

    def filled(self, lagged: Floats) -> Floats:
        """With its unit's mean, so that the sweep spreads nothing over the unit's other rows."""
        if np.isnan(lagged).any():
            units = [pd.DataFrame(w).groupby(self.clusters) for w in lagged]
            lagged = np.where(np.isnan(lagged), [each.transform("mean") for each in units], lagged)
        return np.nan_to_num(lagged)

    def reduce(self, counts: Ints) -> tuple[Layout, Floats, Ints]:
        return within_factors(self.layout, self.levels, counts)

    def at(self, parameters: Parameters, table: Table, rows: Ints, rng: Generator | None) -> Floats:
        is_sample = table is self.layout.table and np.array_equal(rows, self.layout.rows)
        codes = self.levels.codes if is_sample else self.levels.levels_at(table, rows)
        wanted, places = np.unique(codes, return_inverse=True)
        if EFFECT in parameters.others:
            effects = parameters.others[EFFECT][:, wanted]
        else:
            effects = self.recovered(parameters, wanted, rng)
        return effects[:, places.reshape(codes.shape)].sum(axis=2)

    def recovered(self, parameters: Parameters, wanted: Ints, rng: Generator | None) -> Floats:
        """(draw, level, G): from the conditional posterior of effects that were swept out."""
        system, levels, count = parameters.system, self.levels, len(parameters.values)
        group = np.zeros(levels.count, int)
        group[levels.codes] = system.layout.group[:, None]
        fits = [levels.estimate(matrix)[wanted] for matrix in system.filled_matrices()]
        filters = system.process.filters(parameters.terms)
        result = np.zeros((count, len(wanted), system.size))
        noise = None if rng is None else levels.noise(rng, wanted, (count, system.size)).mT
        for h in np.unique(group[wanted]):
            at, matrix = group[wanted] == h, system.matrix(parameters.values, h)[..., : system.size]
            for lag, fit in enumerate(fits):
                result[:, at] += fit[at] @ matrix * filters[:, None, :, lag]
            if noise is not None:
                root = np.linalg.cholesky(parameters.sigma[:, system.covariance_of[h]])
                result[:, at] += noise[:, at] @ root.mT
        return result

    def hat(self, kept: Ints) -> Callable[[Ints, Ints], Floats]:
        is_all = len(kept) == len(self.layout.rows)
        return (
            self.levels if is_all else Levels(replace(self.layout, rows=self.layout.rows[kept]))
        ).hat

    def leverage_across(self, clusters: Ints) -> Floats:
        return self.levels.leverage_across(clusters)
