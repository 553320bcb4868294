"""The public class for regressions, SURs, sets of SURs and simultaneous equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bsem_pymc.analysis import classical, criticism, dynamics, evidence
from bsem_pymc.analysis.cautions import cautions
from bsem_pymc.analysis.forecast import forecast
from bsem_pymc.analysis.simulate import Errors, simulate
from bsem_pymc.errors import warn
from bsem_pymc.model import Model
from bsem_pymc.sampling.auto import OPTIONS, choose_method, is_nearly_student
from bsem_pymc.sampling.convergence import check_modes
from bsem_pymc.sampling.driver import announcing_compilation
from bsem_pymc.sampling.importance import Options, sample_importance
from bsem_pymc.sampling.integrands import system_integrand
from bsem_pymc.sampling.markov import sample_chains
from bsem_pymc.sampling.result import group_of
from bsem_pymc.sampling.settings import (
    Seed,
    Settings,
    check_options,
    generator,
    seed_of,
    whole_number,
)
from bsem_pymc.spec.build import Arguments, build, read_data
from bsem_pymc.spec.propriety import check_proper, moment_limits
from bsem_pymc.spec.single_equation import limited_arguments
from bsem_pymc.target.chain import Sampler
from bsem_pymc.target.posterior import Posterior

if TYPE_CHECKING:
    import pymc as pm


class System(Model):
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
        For what `priors` leaves open: ``"reference"``, ``"weak"``, ``"diffuse"``, or ``"auto"``,
        which is the reference prior if a regressor is endogenous, and otherwise the diffuse one.
    keep_sign
        Whether ``|Γ|`` is kept to one sign, which is that at or close to the 2SLS estimate. By
        default it is, unless the prior is ``"diffuse"``, and `fit` warns if that hides much.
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
    -0.2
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
        arguments = Arguments.checked(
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
        self._build(arguments, data)

    def _build(self, arguments: Arguments, data: Any) -> None:
        self._arguments = arguments
        self._structure = build(arguments, *read_data(arguments, data))
        check_proper(self._structure)
        self._posterior = Posterior(self._structure)
        self._samplers: dict[str, Sampler] = {}

    def _compiled_methods(self) -> list[str]:
        extra = ["metropolis"] * is_nearly_student(self._posterior)
        return ["gibbs", "collapsed", *extra, "importance"]

    def _moment_limits(self) -> dict[str, float]:
        return moment_limits(self._structure)

    def _meets_sign(self) -> bool:
        return self._structure.prior.reference is not None and self._posterior.hidden_share > 0.01

    def _cautions(self, idata: xr.DataTree) -> list[str]:
        return cautions(self._posterior, idata, self._arguments.keep_sign is not None)

    def _under_proper_prior(self, call: str) -> Posterior:
        """The posterior, with the weak prior for whatever the reference prior leaves improper."""
        structure, prior = self._structure, self._structure.prior
        is_stated = prior.covariance.is_proper and len(structure.statements.beliefs) >= len(
            structure.raw
        )
        if prior.default != "reference" or (is_stated and prior.reference is None):
            return self._posterior
        warn(
            f'{call} needs a proper prior, so it uses default_prior="weak", and not the reference '
            "prior that fit() uses. State the priors, or choose that default, to use one for both."
        )
        weak = replace(self._arguments, default_prior="weak")
        return Posterior(build(weak, structure.layout, structure.factors, structure.counts))

    def _sampler(self, method: str) -> Sampler:
        if method not in self._samplers:
            self._samplers[method] = Sampler(self._posterior, method)
        return self._samplers[method]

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
            ``"gibbs"``, ``"collapsed"``, ``"metropolis"``, ``"importance"``, ``"nuts"``, or
            ``"auto"``, which records its choice and the reason in the result's ``attrs``.
        draws, tune, chains
            Draws kept and discarded in each chain. `draws` is 2,500, or 1,000 for NUTS.
        cores
            Chains to run at once. It has no effect on the draws.
        random_seed
            The result's ``attrs`` record it, or the one that was made up.
        progressbar
            Whether a long run shows its progress.
        **options
            ``thin`` for Gibbs, collapsed and Metropolis: sweeps for each kept draw, chosen while
            tuning by default. ``target_accept`` for NUTS. ``proposal``, ``antithetic``,
            ``accuracy`` and ``max_draws`` for importance sampling, as in `importance_sample`.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` holds a variable for each equation and derived quantity, and
            ``Sigma``.
        """
        with announcing_compilation(progressbar):
            method, reason = choose_method(self._posterior, method)
        check_options(options, OPTIONS[method], method)
        settings = Settings.checked(method, draws, tune, chains, cores, random_seed, progressbar)
        with announcing_compilation(progressbar and method != "nuts"):
            if method == "nuts":
                if self._structure.prior.reference is not None:  # Its long tails need short steps.
                    options.setdefault("target_accept", 0.95)
                idata = self._nuts.sample(settings, **options)
            elif method == "importance":
                chosen = Options(**options)
                integrand = system_integrand(self._posterior, chosen.proposal)
                idata = sample_importance(integrand, settings, chosen)
            else:
                idata = sample_chains(self._sampler(method), settings, **options)
            check_modes(self._posterior, idata)
            for sentence in self._cautions(idata):
                warn(sentence)
        return settings.stamp(idata, method=method, reason=reason)

    def to_pymc(self, collapsed: bool = False) -> pm.Model:
        """Return a new PyMC model of the posterior, with Σ integrated out if `collapsed`.

        Each equation's coefficients, each derived quantity and ``Sigma`` are Deterministics. The
        Potentials are ``likelihood``, ``jacobian`` (for ``|Γ|ⁿ``), ``jacobian_sign``,
        ``jacobian_prior``, ``prior``, ``reference_prior``, ``Sigma_prior``, ``restrictions`` and
        ``change_of_variables``, as far as the system has them.
        """
        from bsem_pymc.graph.model import build_model
        from bsem_pymc.steps.base import seal

        return seal(build_model(self._posterior, collapsed=collapsed), self._posterior)

    def step(self, method: str = "auto", **options: Any) -> list[Any]:
        """Return step methods for the model in context, which must come from `to_pymc`.

        `method` is as in `fit`, and ``"importance"`` takes ``proposal``. A step refuses a model to
        which a Potential or a likelihood has been added.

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

        method = choose_method(self._posterior, method)[0]
        check_options(options, ["proposal"] * (method == "importance"), method)
        model = model_in_context(self._posterior, "model.to_pymc()")
        free = [
            model[name] for name in ("free_coefficients", "free_Sigma") if name in model.named_vars
        ]
        if method == "nuts":
            return [pm.NUTS()]
        if method == "importance":
            return [SystemImportanceStep(free, sampler=self._sampler("gibbs"), **options)]
        return [SystemStep(free, sampler=self._sampler(method))]

    def limited(self, equation: str) -> System:
        """Return the model of one equation alone, with all exogenous variables as instruments.

        Its endogenous regressors get an unrestricted reduced form, so an error in another equation
        cannot reach it. It keeps the groups and weights, and the priors, restrictions and derived
        quantities that concern this equation only.

        Examples
        --------
        >>> import bsem_pymc as bs
        >>> market = bs.System(
        ...     ["demand: consumption ~ price + income", "supply: consumption ~ price + trend"],
        ...     bs.datasets.load("kmenta"),
        ...     endogenous=["price"],
        ... )
        >>> list(market.limited("demand").estimate("2sls").index[-3:])
        ['price[Intercept]', 'price[income]', 'price[trend]']
        """
        arguments = limited_arguments(self._arguments, self._structure, equation)
        return System._from(arguments, self._structure.layout.table.in_given_order())

    def estimate(
        self, name: str, *, iterate: bool = False, corrected: bool | None = None
    ) -> pd.DataFrame:
        """Return a classical ``estimate`` and its ``se``, under the equalities but no prior.

        Parameters
        ----------
        name
            ``"ols"``, ``"2sls"``, ``"liml"``, ``"sur"``, ``"3sls"``, or ``"fiml"``, which adds
            ``attrs["log_likelihood"]``.
        iterate
            Whether SUR or 3SLS repeats until it converges.
        corrected
            Whether residual covariances are divided by ``√((n - kᵢ)(n - kⱼ))`` and not by n. By
            default they are, except in SUR, FIML and iterated estimates.
        """
        return classical.estimate(self._posterior, name, iterate, corrected)

    def reduced_form(self, idata: xr.DataTree) -> xr.DataArray:
        """Return draws of Π in ``Y = Z Π + V``, over ``term`` and ``endogenous``.

        Like the other dynamic results, it has a ``group`` dimension if coefficients vary.
        """
        return dynamics.reduced_form(self._structure, idata)

    def multipliers(self, idata: xr.DataTree, horizon: int = 10) -> xr.Dataset:
        """Return the effects of a lasting unit rise in each ``exogenous`` variable.

        ``impact`` is the effect in the same period, ``interim`` the effect after each ``horizon``,
        and ``long_run`` its limit. That is NaN in draws that are not ``stable``, and
        ``attrs["unstable_draws"]`` counts them.
        """
        return dynamics.multipliers(self._structure, idata, horizon)

    def impulse_responses(self, idata: xr.DataTree, horizon: int = 10) -> xr.Dataset:
        """Return responses, at horizons from 0, to a unit rise that lasts one period.

        ``exogenous_change`` is for each exogenous variable, and ``structural_shock`` for each
        equation's error, with the other errors held at zero.
        """
        return dynamics.impulse_responses(self._structure, idata, horizon)

    def stability(self, idata: xr.DataTree) -> xr.Dataset:
        """Return the ``roots``, their ``modulus``, and ``attrs["probability_stable"]``."""
        return dynamics.stability(self._structure, idata)

    def forecast(
        self,
        idata: xr.DataTree,
        future: pd.DataFrame | Mapping[str, pd.DataFrame] | int,
        *,
        dynamic: bool = True,
        shocks: bool = True,
        add_factors: Mapping[str, Any] | None = None,
        conditions: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Return draws of the endogenous variables, over ``period`` and ``endogenous``.

        Parameters
        ----------
        idata
            The posterior.
        future
            A row for each period, with the exogenous columns and any time, group and weight
            columns. A mapping of such tables adds a ``scenario`` dimension, with the same shocks
            in each. A number of periods will do if nothing is exogenous.
        dynamic
            Whether lags take forecast values. If not, they take actual ones, from the data or
            from `future`, and each forecast is one step ahead.
        shocks
            Whether errors are drawn. Without them only the parameters are uncertain.
        add_factors
            By equation, amounts added to its error: a number, a value for each period, or a
            mapping by period.
        conditions
            By endogenous variable, values that it must take, given in the same ways, with NaN for
            none. The errors are conditioned on them. The parameters are not.
        random_seed
            For the shocks.
        """
        options = {"dynamic": dynamic, "shocks": shocks, "seed": seed_of(random_seed)}
        return forecast(
            self._structure,
            idata,
            future,
            add_factors=add_factors,
            conditions=conditions,
            **options,
        )

    def simulate(
        self, parameters: Mapping[str, Any], *, errors: Errors = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Return the model's columns with the endogenous ones simulated, dynamically through lags.

        Parameters
        ----------
        parameters
            Each coefficient by name, and ``"Sigma"`` as a matrix or by its entries. A column of
            `summary` will do.
        errors
            In place of normal errors: a function ``(rng, shape)`` that gives independent draws of
            unit variance, which Sigma then scales; or the structural errors themselves.
        random_seed
            For the errors.
        """
        return simulate(self._structure, parameters, errors, generator(random_seed))

    def residuals(self, idata: xr.DataTree) -> xr.DataArray:
        """Return draws of the structural errors, over ``row`` and ``equation``."""
        return criticism.residuals(self._structure, idata)

    def log_likelihood(self, idata: xr.DataTree, *, variable: str | None = None) -> xr.DataTree:
        """Add each row's log-likelihood to `idata`, for ``az.loo``, and return `idata`.

        It includes the Jacobian and the weights, and conditions on the actual lags. It is the
        density of the whole row, and answers to ``"system"`` and to each endogenous variable's
        name. ArviZ's calls for one variable at a time, such as ``loo_metrics``, see only the name
        `variable`, which is the first by default.
        """
        idata["log_likelihood"] = criticism.log_likelihood(self._structure, idata, variable)
        return idata

    def posterior_predictive(self, idata: xr.DataTree, *, random_seed: Seed = None) -> xr.DataTree:
        """Add ``posterior_predictive`` and ``observed_data`` to `idata`, and return it."""
        idata["posterior_predictive"] = criticism.predictive(
            self._structure, group_of(idata), generator(random_seed)
        )
        idata["observed_data"] = criticism.observed(self._structure)
        return idata

    def prior_predictive(self, draws: int = 1000, *, random_seed: Seed = None) -> xr.DataTree:
        """Return ``prior``, ``prior_predictive`` and ``observed_data``.

        The prior must be proper. ``"weak"`` stands in for the reference prior, with a warning.
        """
        count = whole_number(draws, "draws")
        posterior = self._under_proper_prior("prior_predictive()")
        return criticism.prior_predictive(posterior, count, generator(random_seed))

    def prior_sensitivity(self, idata: xr.DataTree) -> pd.DataFrame:
        """Return ArviZ's power-scaling sensitivity to the prior and to the likelihood."""
        return criticism.prior_sensitivity(self._posterior, idata)

    def log_marginal_likelihood(
        self, *, draws: int = 100_000, random_seed: Seed = None
    ) -> evidence.Estimate:
        """Return the log density of the data as ``value``, with its numerical error ``se``.

        The prior must be proper. Restrictions renormalise it. ``"weak"`` stands in for the
        reference prior, with a warning.
        """
        posterior = self._under_proper_prior("The marginal likelihood")
        return evidence.log_marginal_likelihood(posterior, draws, generator(random_seed))
