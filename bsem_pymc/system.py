"""The public class for regressions, SURs, sets of SURs and simultaneous equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis import classical, description, instruments
from bsem_pymc.analysis.summary import check_probability, summarise
from bsem_pymc.errors import listed, warn
from bsem_pymc.sampling.auto import choose_method
from bsem_pymc.sampling.driver import announcing_compilation
from bsem_pymc.sampling.importance import Options, sample_importance
from bsem_pymc.sampling.integrands import SystemIntegrand
from bsem_pymc.sampling.markov import sample_chains
from bsem_pymc.sampling.settings import Settings, check_options
from bsem_pymc.spec.build import Arguments, build, choose
from bsem_pymc.spec.propriety import moment_limits
from bsem_pymc.target.chain import Sampler
from bsem_pymc.target.posterior import Posterior

if TYPE_CHECKING:
    import pymc as pm

    from bsem_pymc.sampling.nuts import Nuts

type Seed = int | np.random.Generator | None

_OPTIONS = {
    "gibbs": ("thin",),
    "collapsed": ("thin",),
    "importance": ("proposal", "antithetic", "accuracy", "max_draws"),
    "nuts": ("target_accept",),
}


class System:
    """A system of linear equations with jointly normal errors, ``Y Γ + Z B = U``.

    Parameters
    ----------
    equations
        One a line. ``y ~ x + lag(y)`` is a stochastic equation, ``label: y ~ ...`` names it, and
        ``y = c + i`` is an identity.
    data
        A DataFrame. The model keeps a copy of the columns that it uses.
    endogenous
        Endogenous variables that are on no left side.
    instruments
        Excluded instruments. Endogenous variables without an equation get an unrestricted
        reduced form, which makes the analysis one of limited information.
    restrictions
        Linear equalities, inequalities of any form, and ``"stable"``.
    derived
        Named functions of the coefficients, kept in the posterior and usable in `restrictions`
        and `priors`.
    priors
        By coefficient, derived quantity or ``"Sigma"``: a PyMC ``.dist()`` or its text.
    default_prior
        For what `priors` leaves open: ``"diffuse"``, ``"weak"``, or ``"auto"``, which is weak if
        a regressor is endogenous and diffuse otherwise.
    keep_sign
        Whether ``|Γ|`` is kept to its sign at the 2SLS estimate. By default it is under ``"weak"``.
    groups, varying, covariance
        The column that splits rows into groups; the terms or coefficients that differ between
        them; and whether Σ is ``"common"`` or ``"by_group"``. Lags stay inside a group.
    weights
        A column w: that row's covariance is ``Σ / w``.
    time
        The column that orders rows. Lags respect its gaps. A dated index serves by default.

    Raises
    ------
    ModelError
        If the model or the data cannot be fitted. The message names the culprit and the remedy.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> model = bs.System(
    ...     '''
    ...     demand: consumption ~ price + income
    ...     supply: consumption ~ price + farm_price + trend
    ...     ''',
    ...     bs.datasets.load("kmenta"),
    ...     endogenous=["price"],
    ... )
    >>> table = model.summary(model.fit(random_seed=1))
    >>> print(f"{table.loc['demand[price]', 'mean']:.1f}")
    -0.3
    """

    def __init__(
        self,
        equations: str | Sequence[str],
        data: pd.DataFrame,
        *,
        endogenous: Sequence[str] | None = None,
        instruments: Sequence[str] | None = None,
        restrictions: Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
        priors: Mapping[str, Any] | None = None,
        default_prior: str = "auto",
        keep_sign: bool | None = None,
        groups: str | None = None,
        varying: Sequence[str] | None = None,
        covariance: str = "common",
        weights: str | None = None,
        time: str | None = None,
    ) -> None:
        self._arguments = Arguments.checked(
            equations,
            endogenous=endogenous,
            instruments=instruments,
            restrictions=restrictions,
            derived=derived,
            priors=priors,
            default_prior=default_prior,
            keep_sign=keep_sign,
            groups=groups,
            varying=varying,
            covariance=covariance,
            weights=weights,
            time=time,
        )
        self._structure = build(self._arguments, data)
        self._posterior = Posterior(self._structure)
        self._samplers: dict[str, Sampler] = {}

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_nuts"}

    def _sampler(self, method: str) -> Sampler:
        if method not in self._samplers:
            self._samplers[method] = Sampler(self._posterior, method)
        return self._samplers[method]

    @cached_property
    def _nuts(self) -> Nuts:
        from bsem_pymc.sampling.nuts import Nuts

        return Nuts(self.to_pymc(), self._structure.names)

    def fit(
        self,
        method: str = "auto",
        *,
        draws: int | None = None,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **options: Any,
    ) -> xr.DataTree:
        """Sample the posterior. Ctrl-C returns the draws so far.

        Parameters
        ----------
        method
            ``"gibbs"``, ``"collapsed"``, ``"importance"``, ``"nuts"``, or ``"auto"``, which
            records its choice and the reason in the result's ``attrs``.
        draws, tune, chains
            Draws kept and discarded in each chain. `draws` is 2,500, or 1,000 for NUTS.
        cores
            Chains to run at once. It has no effect on the draws.
        random_seed
            The result's ``attrs`` record it, or the one that was made up.
        progressbar
            Whether a long run shows its progress.
        **options
            ``thin`` for Gibbs and collapsed: sweeps for each kept draw, chosen while tuning by
            default. ``target_accept`` for NUTS. ``proposal``, ``antithetic``, ``accuracy`` and
            ``max_draws`` for importance sampling, as in `importance_sample`.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` holds a variable for each equation and derived quantity, and ``Sigma``.
        """
        reason = "asked for"
        if choose(method, ["auto", *_OPTIONS], "method") == "auto":
            method, reason = choose_method(self._structure)
        check_options(options, _OPTIONS[method], method)
        settings = Settings.checked(method, draws, tune, chains, cores, random_seed, progressbar)
        instruments.warn_if_weak(self._structure)
        if method == "nuts":
            idata = self._nuts.sample(settings, **options)
        else:
            with announcing_compilation(progressbar):
                if method == "importance":
                    idata = sample_importance(SystemIntegrand(self._posterior), settings, Options(**options))
                else:
                    idata = sample_chains(self._sampler(method), settings, **options)
        return settings.stamp(idata, method=method, reason=reason)

    def to_pymc(self, collapsed: bool = False) -> pm.Model:
        """Return a new PyMC model of the posterior, with Σ integrated out if `collapsed`.

        Each equation's coefficients, each derived quantity and ``Sigma`` are Deterministics. The
        Potentials are ``likelihood``, ``jacobian`` (for ``|Γ|ⁿ``), ``prior``, ``Sigma_prior``,
        ``restrictions`` and ``change_of_variables``, as far as the system has them.
        """
        from bsem_pymc.graph.model import build_model
        from bsem_pymc.steps.base import seal

        return seal(build_model(self._posterior, collapsed=collapsed), id(self._posterior))

    def step(self, method: str = "auto", **options: Any) -> list[Any]:
        """Return step methods for the model in context, which must come from `to_pymc`.

        `method` is ``"gibbs"``, ``"collapsed"``, ``"importance"`` (which takes ``proposal``),
        ``"nuts"`` or ``"auto"``. A step refuses a model to which a Potential or a likelihood has
        been added.

        Examples
        --------
        >>> import pymc as pm, bsem_pymc as bs
        >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
        >>> with model.to_pymc():
        ...     idata = pm.sample(step=model.step("gibbs"), cores=1, quiet=True)
        """
        import pymc as pm

        from bsem_pymc.sampling.independence import SystemImportanceStep
        from bsem_pymc.steps.base import model_in_context
        from bsem_pymc.steps.system import SystemStep

        if choose(method, ["auto", *_OPTIONS], "method") == "auto":
            method = choose_method(self._structure)[0]
        check_options(options, ["proposal"] * (method == "importance"), method)
        model = model_in_context(id(self._posterior), "model.to_pymc()")
        free = [model[name] for name in ("free_coefficients", "free_Sigma") if name in model.named_vars]
        if method == "nuts":
            return [pm.NUTS()]
        if method == "importance":
            return [SystemImportanceStep(free, sampler=self._sampler("gibbs"), **options)]
        return [SystemStep(free, sampler=self._sampler(method))]

    def summary(self, idata: xr.DataTree, *, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate a posterior, unrounded and indexed by name.

        The columns are ``mean``, ``sd``, the equal-tailed interval of probability `prob` with the
        median (``lower``, ``median``, ``upper``), and ArviZ's ``mcse_mean``, ``ess_bulk``,
        ``ess_tail`` and ``r_hat``. Moments that are known not to exist are NaN. After importance
        sampling, the moments and their error come from all the weighted draws.
        ``attrs["notes"]`` holds sentences on instruments and moments.
        """
        limits = moment_limits(self._structure)
        table = summarise(self._structure.names, idata, prob, limits)
        table.attrs["notes"] += instruments.instrument_notes(self._structure, prob)
        if lacking := [name for name, order in limits.items() if order <= 2 and name in table.index]:
            note = (
                f"Under the flat prior, the posterior variance (and, where it is NaN, the mean) does "
                f"not exist for {listed(lacking)}. Read the quantiles instead."
            )
            table.attrs["notes"].append(note)
            warn(note)
        return table

    def estimate(self, name: str, *, iterate: bool = False) -> pd.DataFrame:
        """Return a classical ``estimate`` and its ``se``, under the equalities but no prior.

        `name` is ``"ols"``, ``"2sls"``, ``"liml"``, ``"sur"``, ``"3sls"`` or ``"fiml"``; SUR and
        3SLS can `iterate`. The first three correct variances for degrees of freedom, and the
        rest divide by the number of rows. FIML adds ``attrs["log_likelihood"]``.
        """
        return classical.estimate(self._posterior, name, iterate)

    def first_stage(self) -> pd.DataFrame:
        """Return each endogenous regressor's first-stage F, conditional F and partial R²."""
        return instruments.first_stage(self._structure)

    def anderson_rubin(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Return the confidence set, valid however weak the instruments, for a lone endogenous regressor.

        Each row is a piece of the set, from ``lower`` to ``upper``. An empty set has NaN for both.
        """
        return instruments.anderson_rubin(self._structure, check_probability(prob))
