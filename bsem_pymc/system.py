"""The public class for regressions, SURs, sets of SURs and simultaneous equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bsem_pymc.analysis.bayesian_bootstrap import bayesian_bootstrap
from bsem_pymc.analysis.classical import estimators
from bsem_pymc.analysis.criticism import evidence, predictive
from bsem_pymc.analysis.criticism.cautions import cautions
from bsem_pymc.analysis.criticism.log_likelihood import log_likelihood
from bsem_pymc.analysis.criticism.proper_prior import under_proper_prior
from bsem_pymc.analysis.criticism.sensitivity import prior_sensitivity
from bsem_pymc.analysis.criticism.specification_tests import check_specification
from bsem_pymc.analysis.latent import with_latent
from bsem_pymc.analysis.predicting import prediction
from bsem_pymc.analysis.predicting.forecast import forecast
from bsem_pymc.analysis.predicting.marginal_effects import marginal_effects
from bsem_pymc.analysis.predicting.simulate import Errors, simulate
from bsem_pymc.dynamics import Dynamic
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.features.calls import Call
from bsem_pymc.options import Seed, generator, seed_of, whole_number
from bsem_pymc.priors.propriety import check_proper, moment_limits
from bsem_pymc.progress import with_clock
from bsem_pymc.reading import read_data
from bsem_pymc.samplers.drivers.convergence import check_modes
from bsem_pymc.samplers.drivers.result import as_tree, group_of
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.specification import build
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.single_equation import limited_model

if TYPE_CHECKING:
    import pymc as pm


class System(Dynamic):
    """A system of equations with jointly normal errors, linear in its coefficients.

    Parameters
    ----------
    equations
        One a line. ``y ~ x + lag(y)`` is a stochastic equation, ``label: y ~ ...`` names it, and
        ``y = c + i`` is an identity, or with ``~=`` one that has an error. Terms may be
        differences, sums, logs or products of endogenous variables, on either side.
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
    sample
        The first and last period to fit, with None for an open end. Earlier rows supply lags.
    absorb
        Columns with a fixed effect for each value, in every equation. They replace the intercepts.
    errors
        ``"student"`` gives multivariate t errors, whose degrees of freedom ``nu`` are learned.
    pooling
        With ``"partial"``, the `varying` coefficients share a normal distribution. Priors and
        restrictions on such a coefficient then concern its ``population_mean``.
    missing
        With ``"keep"``, a row that lacks some left sides still informs the other equations.
    correlated
        Whether the equations' errors may be. If not, Σ is diagonal, which helps to identify them.
    shrinkage
        The tightness of a Minnesota prior on the lags of endogenous variables, such as 0.2, or
        ``"auto"`` to learn it. A mapping gives that as ``"tightness"``, and in the same way may add
        the priors ``"sum_of_coefficients"`` and ``"initial_observation"``.
    censored
        By left side, the lower and upper limit between which it is seen, as in
        ``{"hours": (0, None)}``. Its equation is then a Tobit's.
    binary
        Left sides of which only the sign is seen, as 0 and 1, booleans, or no and yes. Each has a
        probit's equation. Beside ``missing="keep"`` that is Heckman's model of selection.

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
        sample: tuple[Any, Any] | None = None,
        absorb: Sequence[str] | None = None,
        errors: str = "normal",
        pooling: str = "none",
        missing: str = "drop",
        correlated: bool = True,
        shrinkage: float | str | Mapping[str, float | str] | None = None,
        censored: Mapping[str, tuple[float | None, float | None]] | None = None,
        binary: Sequence[str] | None = None,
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
            sample=sample,
            absorb=absorb,
            errors=errors,
            pooling=pooling,
            missing=missing,
            correlated=correlated,
            shrinkage=shrinkage,
            censored=censored,
            binary=binary,
        )
        self._build(arguments, data)

    @with_clock("Building the model")
    def _build(self, arguments: Arguments, data: Any) -> None:
        self._arguments = arguments
        self._spec = build(arguments, read_data(arguments, data))
        check_proper(self._spec, self._spec.prior)
        self._posterior = Posterior(self._spec)

    def _moment_limits(self) -> dict[str, float]:
        return moment_limits(self._spec, self._spec.prior)

    def _cautions(self, idata: xr.DataTree) -> list[str]:
        return cautions(self._posterior, idata, self._arguments)

    def fit(
        self,
        method: str = "auto",
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        latent: bool = False,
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
            `tune` is about 1,000, but a compiled chain that mixes at once stops at 200.
        cores
            Chains to run at once. It has no effect on the draws.
        random_seed
            The result's ``attrs`` record it, or the one that was made up.
        progressbar
            Whether a long run shows its progress.
        latent
            Whether to keep draws of what is otherwise integrated out: the ``fixed_effect`` of each
            level of ``absorb=``, which PyMC's tools need; and the value behind each censored or
            binary outcome, such as ``latent_hours``. This class's own calls need neither.
        **options
            ``thin`` for Gibbs, collapsed and Metropolis: sweeps for each kept draw, chosen while
            tuning by default. ``target_accept`` for NUTS. ``proposal``, ``antithetic``,
            ``accuracy`` and ``max_draws`` for importance sampling, as in `importance_sample`.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` holds a variable for each equation and derived quantity, and
            ``Sigma``. Under Student t errors, ``latent`` holds each row's mean ``weight``, which
            is small for an outlier.
        """
        idata = self._fit(
            method,
            draws,
            options,
            tune=tune,
            chains=chains,
            cores=cores,
            random_seed=random_seed,
            progressbar=progressbar,
        )
        if latent:
            rng = generator(idata.attrs["random_seed"])
            idata["posterior"] = with_latent(self._spec.written, group_of(idata), rng)
        for feature in self._spec.features:
            for name, group in feature.more_groups(self._spec.written, idata).items():
                idata[name] = group
        if not self._spec.needs_rows:
            check_modes(self._posterior, idata)
        return idata

    def bootstrap(
        self, cluster: Any = None, *, draws: int = 1000, random_seed: Seed = None
    ) -> xr.DataTree:
        """Return a Bayesian bootstrap of the whole system, laid out as `fit`'s result is.

        Each draw is three-stage least squares under Dirichlet weights, so errors need be neither
        normal nor homoskedastic. Equalities hold exactly, and stated priors and inequalities
        reweight the draws. No default prior is used. Do not trust it with few clusters or weak
        instruments, of which it warns.

        Parameters
        ----------
        cluster
            A column that the model holds, or a value for each row of the data as it was given. Rows
            with the same value share a weight, so their errors may be correlated in any way.
        draws
            In each of four chains.
        random_seed
            The result's ``attrs`` record it, or the one that was made up.
        """
        settings = Settings.checked(draws, 0, 4, 1, random_seed, True)
        is_stated = "Sigma" in self._arguments.priors and self._spec.prior.covariance.is_proper
        return bayesian_bootstrap(self._posterior, cluster, settings, is_stated)

    @with_clock("Checking")
    def check(self, idata: xr.DataTree, *, cluster: Any = None) -> pd.DataFrame:
        """Test each equation's residuals for what the model assumes of its errors.

        There is a row for each ``equation`` and ``check``, with a ``statistic`` and ``p_value``. An
        ``alarm`` allows for the number of rows, so about one right model in twenty has any, and
        comes with a ``remedy``. ``attrs["findings"]`` has the alarms as sentences.

        Dependence within groups is tested for the model's own groups or units, or for `cluster`,
        which is as in `bootstrap`.
        """
        return check_specification(self._spec, idata, cluster)

    def to_pymc(self, collapsed: bool = False, *, generative: bool = False) -> pm.Model:
        """Return a new PyMC model of the posterior, in one of two forms.

        Use the plain form to sample this system as it stands, with NUTS or with `step`. Use the
        `generative` one to extend it, or for PyMC's own tools: predictive sampling,
        ``compute_log_likelihood``, ``do`` and the model's graph.

        Parameters
        ----------
        collapsed
            Whether the plain form has Σ integrated out.
        generative
            In the plain form, each equation's coefficients, each derived quantity and ``Sigma``
            are Deterministics of two whitened vectors, and the density is in Potentials:
            ``likelihood``, ``jacobian`` (for ``|Γ|ⁿ``), ``jacobian_sign``, ``jacobian_prior``,
            ``prior``, ``reference_prior``, ``minnesota_prior``, ``Sigma_prior``, ``restrictions``
            and ``change_of_variables``, as far as the system has them.

            In the generative form, the variables that `fit` returns are free, with their priors,
            and each exogenous term is ``pm.Data``. The endogenous variables are observed as
            ``system``, over ``row`` and ``endogenous``, given their actual lags. It has no
            Potential. Under ``absorb=``, the tools need the result of ``fit(latent=True)``.

        Examples
        --------
        >>> import pymc as pm, bsem_pymc as bs
        >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
        >>> with model.to_pymc(generative=True):
        ...     idata = pm.compute_log_likelihood(model.fit(random_seed=1), progressbar=False)
        >>> idata["log_likelihood"]["system"].shape
        (4, 2500, 20)
        """
        from bsem_pymc.pymc_models.generative.model import build_generative
        from bsem_pymc.pymc_models.provenance import mark
        from bsem_pymc.pymc_models.row_by_row import build_row_by_row
        from bsem_pymc.pymc_models.whitened import build_model

        if generative and collapsed:
            raise ModelError(
                "A generative model needs Sigma to draw data, so it cannot be collapsed."
            )
        if generative:
            self._spec.written.require(Call.GENERATIVE)
            return build_generative(self._posterior)
        if self._spec.for_call(Call.COLLAPSED_MODEL if collapsed else Call.TO_PYMC).needs_rows:
            return mark(build_row_by_row(self._posterior), self._posterior)
        return mark(build_model(self._posterior, collapsed=collapsed), self._posterior)

    def step(self, method: str = "auto", **options: Any) -> list[Any]:
        """Return step methods for the model in context, which must be `to_pymc`'s plain form.

        `method` is as in `fit`, and ``"importance"`` takes ``proposal``. A step refuses a model to
        which a Potential or a likelihood has been added.

        Examples
        --------
        >>> import pymc as pm, bsem_pymc as bs
        >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
        >>> with model.to_pymc():
        ...     idata = pm.sample(step=model.step("gibbs"), cores=1, quiet=True)
        """
        return self._step(method, options)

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
        system = self._spec.for_call(Call.LIMITED)
        return System._from(*limited_model(self._arguments, system, self._spec, equation))

    @with_clock("Estimating")
    def estimate(
        self, name: str, *, iterate: bool = False, corrected: bool | None = None
    ) -> pd.DataFrame:
        """Return a classical ``estimate`` and its ``se``, under the equalities but no prior.

        Parameters
        ----------
        name
            ``"ols"``, ``"2sls"``, ``"liml"``, ``"sur"``, ``"3sls"``, or ``"fiml"``, which adds
            ``attrs["log_likelihood"]``. That is also maximum likelihood for a model with one
            censored or binary outcome, and then has rows for Σ.
        iterate
            Whether SUR or 3SLS repeats until it converges.
        corrected
            Whether residual covariances are divided by ``√((n - kᵢ)(n - kⱼ))`` and not by n. By
            default they are, except in SUR, FIML and iterated estimates.
        """
        return estimators.estimate(self._posterior, name, iterate, corrected)

    def forecast(
        self,
        idata: xr.DataTree,
        future: pd.DataFrame | Mapping[str, pd.DataFrame] | int,
        *,
        dynamic: bool = True,
        shocks: bool = True,
        levels: bool = False,
        add_factors: Mapping[str, Any] | None = None,
        conditions: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Return draws of the endogenous variables, over ``period`` and ``endogenous``.

        A nonlinear system is solved in each draw and period. Draws with no solution are NaN, and
        ``attrs["unsolved_draws"]`` counts them.

        Parameters
        ----------
        idata
            The posterior.
        future
            A row for each period, with the exogenous columns and any time, group and weight
            columns. A mapping of such tables adds a ``scenario`` dimension, with the same shocks
            in each. A number of periods will do if nothing is exogenous, or if the data has
            rows for them after ``sample=``.
        dynamic
            Whether lags take forecast values. If not, they take actual ones, from the data or
            from `future`, and each forecast is one step ahead.
        shocks
            Whether errors are drawn. Without them only the parameters are uncertain.
        levels
            Whether to give the data's own columns, and not left sides such as ``dlog(c)``.
        add_factors
            By equation, amounts added to its error: a number, a value for each period, or a
            mapping by period.
        conditions
            By left side or by column, values that it must take, given in the same ways, with NaN
            for none. The errors are conditioned on them. The parameters are not.
        random_seed
            For the shocks.
        """
        options = {
            "dynamic": dynamic,
            "shocks": shocks,
            "levels": levels,
            "seed": seed_of(random_seed),
        }
        return forecast(
            self._spec.for_call(Call.FORECAST),
            idata,
            future,
            add_factors=add_factors,
            conditions=conditions,
            **options,
        )

    @with_clock("Simulating")
    def simulate(
        self, parameters: Mapping[str, Any], *, errors: Errors = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Return the model's columns with the endogenous ones simulated, dynamically through lags.

        Parameters
        ----------
        parameters
            Each coefficient by name, and ``"Sigma"`` as a matrix or by its entries. A column of
            `summary` will do. With partial pooling, groups that are left out are drawn from
            ``population_mean`` and ``population_sd``. Fixed effects stay as the data has them.
        errors
            In place of normal errors: a function ``(rng, shape)`` that gives independent draws of
            unit variance, which Sigma then scales; or the structural errors themselves.
        random_seed
            For the errors.
        """
        self._spec.written.require(Call.SIMULATE)
        return simulate(self._spec, parameters, errors, generator(random_seed))

    def predict(self, idata: xr.DataTree, data: pd.DataFrame | None = None) -> xr.DataArray:
        """Return draws of each right side at the given regressors, over ``row`` and ``equation``.

        Endogenous regressors are taken as given; `forecast` solves for them. `data` is by default
        the model's own, and passes through the fitted transforms. If the model has a time column,
        its own data supplies any lags that `data` lacks. Rows with a missing value are left out.
        For a censored outcome it is the mean of what is seen, and for a binary one the chance of 1.
        """
        return prediction.predict(
            self._spec.for_call(Call.PREDICT), idata, data, as_residuals=False
        )

    def marginal_effects(self, idata: xr.DataTree) -> xr.DataArray:
        """Return draws of average effects on what is observed, over ``equation`` and ``regressor``.

        Each is the derivative of `predict`, averaged over the model's rows with the other
        regressors held. For a dummy it is the change from 0 to 1, and for a category that from
        the base. A column in several terms, as in ``age + I(age**2)``, has one effect through all.

        Examples
        --------
        >>> import bsem_pymc as bs
        >>> women = bs.datasets.load("mroz")
        >>> model = bs.System("inlf ~ educ + exper + age + kidslt6", women, binary=["inlf"])
        >>> effects = model.marginal_effects(model.fit(random_seed=1))
        >>> print(f"{effects.sel(equation='inlf', regressor='kidslt6').mean():.2f}")
        -0.27
        """
        return marginal_effects(self._spec.for_call(Call.MARGINAL_EFFECTS), idata)

    def residuals(self, idata: xr.DataTree, data: pd.DataFrame | None = None) -> xr.DataArray:
        """Return draws of the structural errors: each left side less what `predict` gives."""
        return prediction.predict(
            self._spec.for_call(Call.RESIDUALS), idata, data, as_residuals=True
        )

    def log_likelihood(self, idata: xr.DataTree, *, variable: str | None = None) -> xr.DataTree:
        """Add each row's log-likelihood to `idata`, for ``az.loo``, and return `idata`.

        It is the density of the data's own columns, so ``y`` and ``log(y)`` can be compared. It
        includes the Jacobian and the weights, and conditions on the actual lags.

        Name a `variable` to score that alone, given its equation's regressors. By default the
        whole row is scored, under the first variable's name; or, if one equation has
        ``instruments=``, its left side alone. ``var_name="system"`` always finds the whole row.
        """
        idata = as_tree(idata)
        idata["log_likelihood"] = log_likelihood(
            self._spec.for_call(Call.LOG_LIKELIHOOD), idata, variable
        )
        return idata

    def posterior_predictive(self, idata: xr.DataTree, *, random_seed: Seed = None) -> xr.DataTree:
        """Add ``posterior_predictive`` and ``observed_data`` to `idata`, and return it."""
        system, rng = self._spec.for_call(Call.POSTERIOR_PREDICTIVE), generator(random_seed)
        idata = as_tree(idata)
        idata["posterior_predictive"] = predictive.predictive(system, group_of(idata), rng)
        idata["observed_data"] = predictive.observed(system)
        return idata

    @with_clock("Drawing from the prior")
    def prior_predictive(self, draws: int = 1000, *, random_seed: Seed = None) -> xr.DataTree:
        """Return ``prior``, ``prior_predictive`` and ``observed_data``.

        The prior must be proper. ``"weak"`` stands in for the reference prior, with a warning.
        """
        self._spec.written.require(Call.PRIOR_PREDICTIVE)
        count = whole_number(draws, "draws")
        posterior = under_proper_prior(self._posterior, self._arguments, "prior_predictive()")
        return predictive.prior_predictive(posterior, count, generator(random_seed))

    @with_clock("Scaling the prior")
    def prior_sensitivity(self, idata: xr.DataTree) -> pd.DataFrame:
        """Return ArviZ's power-scaling sensitivity to the prior and to the likelihood."""
        self._spec.written.require(Call.PRIOR_SENSITIVITY)
        return prior_sensitivity(self._posterior, idata)

    @with_clock("Marginal likelihood")
    def log_marginal_likelihood(
        self, *, draws: int = 100_000, random_seed: Seed = None
    ) -> evidence.Estimate:
        """Return the log density of the data as ``value``, with its numerical error ``se``.

        The prior must be proper. Restrictions renormalise it. ``"weak"`` stands in for the
        reference prior, with a warning. Under ``shrinkage=``, the priors of Giannone, Lenza and
        Primiceri (2015) stand in for any that are improper, and a learned tightness is integrated
        out. To compare lag orders, give them the same ``sample=``.
        """
        if self._spec.for_call(Call.MARGINAL_LIKELIHOOD).is_shrunk:
            return evidence.of_minnesota_var(self._spec, draws, generator(random_seed))
        posterior = under_proper_prior(self._posterior, self._arguments, "The marginal likelihood")
        return evidence.log_marginal_likelihood(posterior, draws, generator(random_seed))
