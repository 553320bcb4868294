"""What `System` and `TwoStep` have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from bsem_pymc.analysis import description, instruments
from bsem_pymc.analysis.summary import check_probability, summarise
from bsem_pymc.spec.build import Arguments
from bsem_pymc.spec.names import Names
from bsem_pymc.spec.structure import Structure

if TYPE_CHECKING:
    import pymc as pm

    from bsem_pymc.sampling.nuts import Nuts


class Model(ABC):
    _arguments: Arguments
    _structure: Structure

    @classmethod
    def _from(cls, arguments: Arguments, data: Any, **attributes: Any) -> Self:
        """The model of arguments that may hold more than its constructor takes."""
        model = cls.__new__(cls)
        vars(model).update(attributes)
        model._build(arguments, data)
        return model

    @abstractmethod
    def _build(self, arguments: Arguments, data: Any) -> None: ...

    @abstractmethod
    def to_pymc(self) -> pm.Model: ...

    @property
    def _names(self) -> Names:
        return self._structure.names

    @cached_property
    def _nuts(self) -> Nuts:
        from bsem_pymc.sampling.nuts import Nuts

        return Nuts(self.to_pymc(), self._names, self._meets_sign())

    def _meets_sign(self) -> bool:
        """Whether the density is still high where the sign kept for |Γ| cuts it off."""
        return False

    def _cautions(self, idata: xr.DataTree) -> list[str]:
        return instruments.weak_identification(self._structure)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_nuts"}

    def _sections(self) -> list[description.Section]:
        return [
            *description.describe_data(self._structure),
            *description.describe_statements(self._structure, dict(self._arguments.derived)),
            description.describe_priors(self._structure),
        ]

    def __repr__(self) -> str:
        return description.as_text(self._sections())

    def _repr_html_(self) -> str:
        return description.as_html(self._sections())

    def _moment_limits(self) -> dict[str, float]:
        return {}

    def summary(self, idata: xr.DataTree, *, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate a posterior, unrounded and indexed by name.

        The columns are ``mean``, ``sd``, the equal-tailed interval of probability `prob` with the
        median (``lower``, ``median``, ``upper``), and ArviZ's ``mcse_mean``, ``ess_bulk``,
        ``ess_tail`` and ``r_hat``. Moments that are known not to exist are NaN. After importance
        sampling, the moments and their error come from all the weighted draws.
        ``attrs["notes"]`` holds sentences on instruments and moments, and ``attrs["cautions"]``
        those of them that `fit` gave as warnings.
        """
        table = summarise(self._names, idata, prob, self._moment_limits())
        table.attrs["notes"] += instruments.instrument_notes(self._structure, prob)
        table.attrs["cautions"] = self._cautions(idata)
        table.attrs["notes"] += table.attrs["cautions"]
        return table

    def first_stage(self) -> pd.DataFrame:
        """Return each endogenous regressor's first-stage F, conditional F and partial R²."""
        return instruments.first_stage(self._structure)

    def anderson_rubin(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a confidence set for a lone endogenous regressor, valid under weak instruments.

        Each row is a piece of the set, from ``lower`` to ``upper``. An empty set has NaN for both.
        """
        return instruments.anderson_rubin(self._structure, check_probability(prob))
