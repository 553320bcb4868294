"""What `System` and `TwoStep` have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from bsem_pymc.analysis.classical import first_stage
from bsem_pymc.analysis.criticism.equality_tests import equality_tests
from bsem_pymc.analysis.identifying.shocks import shocks_of
from bsem_pymc.analysis.reporting import description
from bsem_pymc.analysis.reporting.evaluation import Evaluator
from bsem_pymc.analysis.reporting.prior_description import describe_priors
from bsem_pymc.analysis.reporting.summary import check_probability, summarise
from bsem_pymc.errors import warn
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.threads import announcing_compilation
from bsem_pymc.samplers.registry import METHODS, check_options, choose_method
from bsem_pymc.specification import Specification
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.names import Names

if TYPE_CHECKING:
    import pymc as pm


class Model(ABC):
    _arguments: Arguments
    _spec: Specification
    _posterior: Any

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
        return self._spec.written.names

    def _fit(
        self, method: str, draws: int | None, options: dict[str, Any], **given: Any
    ) -> xr.DataTree:
        with announcing_compilation(given["progressbar"]):
            name, reason = choose_method(self._posterior, method)
        sampler = METHODS[name]
        check_options(options, sampler.sample, name)
        settings = Settings.checked(sampler.DRAWS if draws is None else draws, **given)
        with announcing_compilation(settings.progressbar and name != "nuts"):
            idata = sampler.sample(self._posterior, settings, **options)
            for sentence in self._cautions(idata):
                warn(sentence)
        return settings.stamp(idata, method=name, reason=reason)

    def _step(self, method: str, options: dict[str, Any]) -> list[Any]:
        from bsem_pymc.pymc_models.provenance import model_in_context

        name = choose_method(self._posterior, method)[0]
        check_options(options, METHODS[name].step, name)
        if name != "nuts":
            self._spec.written.require(Call.STEP)
        model_in_context(self._posterior, "model.to_pymc()")
        return METHODS[name].step(self._posterior, **options)

    def _cautions(self, idata: xr.DataTree) -> list[str]:
        return first_stage.weak_identification(self._spec)

    def _sections(self) -> list[description.Section]:
        return [
            *description.describe_data(self._spec),
            *description.describe_statements(self._spec, dict(self._arguments.derived)),
            describe_priors(self._spec),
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
        self._spec.written.require(Call.SUMMARY)
        table = summarise(self._names, idata, prob, self._moment_limits())
        table.attrs["notes"] += description.set_identification(self._spec)
        table.attrs["notes"] += first_stage.instrument_notes(self._spec, prob)
        if shocks := shocks_of(self._spec.written, idata):
            table.attrs["notes"].append(shocks.scheme["sentence"])
        table.attrs["cautions"] = self._cautions(idata)
        table.attrs["notes"] += table.attrs["cautions"]
        return table

    def evaluate(self, idata: xr.DataTree, expression: str) -> xr.DataArray:
        """Return draws of an expression or a comparison, whose mean is then a probability.

        It is written as a restriction is, and may also use ``Sigma[a, b]`` and a column's sample
        ``mean(x)``. If it names what varies by group, the result has a ``group`` dimension.

        Examples
        --------
        >>> import bsem_pymc as bs
        >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
        >>> idata = model.fit(random_seed=1)
        >>> elasticity = "consumption[income] * mean(income) / mean(consumption)"
        >>> print(f"{model.evaluate(idata, elasticity).mean():.1f}")
        0.8
        >>> float(model.evaluate(idata, "0 < consumption[income] < 1").mean())
        1.0
        """
        system = self._spec.for_call(Call.EVALUATE)
        return Evaluator(system, self._names, self._arguments.derived, idata).evaluate(expression)

    def test(self, idata: xr.DataTree, equalities: Sequence[str]) -> pd.DataFrame:
        """Test equalities that the model does not impose, each alone and then ``"all"`` together.

        They are written as in `evaluate`. The ``p_value`` is the posterior mass outside the
        smallest credible region that reaches them, so it needs no proper prior, and in a flat
        regression it is the F test's. It is a share of the draws, so 0 means below one in that
        many. For over two equalities the region is an ellipsoid. ``df`` counts those that are
        independent, ``statistic`` is Wald's from the posterior's moments, and ``difference`` and
        ``sd`` describe a single left side less its right.

        Examples
        --------
        >>> import bsem_pymc as bs
        >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
        >>> tests = model.test(model.fit(random_seed=1), ["consumption[income] = 0.7"])
        >>> print(f"{tests['p_value'].iloc[0]:.1f}")
        0.3
        """
        system = self._spec.for_call(Call.TEST)
        return equality_tests(system, self._names, self._arguments.derived, idata, equalities)

    def first_stage(self) -> pd.DataFrame:
        """Return each endogenous regressor's first-stage F, conditional F and partial R²."""
        self._spec.written.require(Call.FIRST_STAGE)
        return first_stage.first_stage(self._spec)

    def anderson_rubin(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a confidence set for a lone endogenous regressor, valid under weak instruments.

        Each row is a piece of the set, from ``lower`` to ``upper``. An empty set has NaN for both.
        """
        self._spec.written.require(Call.ANDERSON_RUBIN)
        return first_stage.anderson_rubin(self._spec, check_probability(prob))
