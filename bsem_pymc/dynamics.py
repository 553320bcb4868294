"""The calls of a `System` that trace causes through it: responses, shocks and their shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bsem_pymc.analysis.dynamics import decompositions, responses
from bsem_pymc.analysis.dynamics.baseline import around_baseline
from bsem_pymc.analysis.identifying import schemes
from bsem_pymc.analysis.identifying.responses import with_bounds, with_identified_shocks
from bsem_pymc.analysis.identifying.shocks import shocks_of
from bsem_pymc.features.calls import Call
from bsem_pymc.model import Model
from bsem_pymc.options import Seed, horizon_of, seed_of


class Dynamic(Model):
    def reduced_form(self, idata: xr.DataTree) -> xr.DataArray:
        """Return draws of Π in ``Y = Z Π + V``, over ``term`` and ``endogenous``.

        Like the other dynamic results, it has a ``group`` dimension if coefficients vary.
        """
        return responses.reduced_form(self._spec.for_call(Call.REDUCED_FORM), idata)

    def multipliers(
        self, idata: xr.DataTree, horizon: int = 10, *, baseline: Any = None
    ) -> xr.Dataset:
        """Return the effects of a lasting unit rise in each ``exogenous`` variable.

        ``impact`` is the effect in the same period, ``interim`` the effect after each ``horizon``,
        and ``long_run`` its limit. That is NaN in draws that are not ``stable``, and
        ``attrs["unstable_draws"]`` counts them. Differences are seen through: a system in
        ``diff(y)`` and ``dlog(x)`` gives the effect of ``log(x)`` on ``y``.

        In a nonlinear system the effects depend on where the economy is. They are then derivatives
        of the data's own columns along a path, which ``attrs["baseline"]`` states, and have no long
        run. The path is the sample's last ``horizon + 1`` periods; or the solution without shocks
        through `baseline`, which is as `forecast`'s ``future`` and suits a linear system too.
        """
        system, horizon = self._spec.for_call(Call.MULTIPLIERS), horizon_of(horizon)
        if baseline is not None or isinstance(system.dynamics, str):
            return around_baseline(system, idata, horizon, baseline, lasting=True)
        return responses.multipliers(system, idata, horizon)

    def identify(
        self,
        idata: xr.DataTree,
        *,
        recursive: Sequence[str] | None = None,
        long_run: Sequence[str] | None = None,
        signs: Mapping[str, Mapping[str, Any]] | None = None,
        horizon: int = 0,
        proxy: Mapping[str, Any] | None = None,
        scale: Mapping[str, tuple[str, float]] | None = None,
        random_seed: Seed = None,
    ) -> xr.DataTree:
        """Return a new result, in which one scheme has turned a VAR's errors into shocks.

        `impulse_responses` and the decompositions then show those shocks. A variable is named by
        its equation's label or left side, or as responses name it.

        Parameters
        ----------
        idata
            The fit of a reduced form.
        recursive, long_run
            Variables in order: all, or the first few. Each has a shock of its name, which raises it
            and does not move those before it, on impact or in the long run.
        signs, horizon
            By shock and variable: ``"+"`` or ``"-"`` from impact through `horizon`, a pair such as
            ``("+", 5)`` with a horizon of its own, or ``"0"`` on impact.
        proxy
            A variable, and a series that is correlated with its shock and with no other. It is
            matched to rows by index or by period, and may cover part of the sample.
        scale
            By shock, its impact on one variable in impulse responses, such as ``("rate", 0.25)``.
        random_seed
            For the rotations, or for the proxy's uncertainty.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` also has ``impact``: the move in each ``equation``'s error for one
            standard deviation of each ``shock``. ``attrs["identification"]`` describes the scheme
            in a sentence, whose figures are ``share_accepted`` and ``effective_draws``, or
            ``proxy_f`` and ``proxy_robust_f``.

        Examples
        --------
        >>> import bsem_pymc as bs
        >>> lags = "lag(unemployment, 1:4) + lag(tbill, 1:4)"
        >>> us = bs.datasets.load("us_macro")
        >>> model = bs.System([f"unemployment ~ {lags}", f"tbill ~ {lags}"], us, time="quarter")
        >>> order, scale = ["unemployment", "tbill"], {"tbill": ("tbill", 0.25)}
        >>> idata = model.identify(model.fit(random_seed=1), recursive=order, scale=scale)
        >>> paths = model.impulse_responses(idata, 8)["structural_shock"].sel(equation="tbill")
        >>> paths.sel(horizon=0).mean(["chain", "draw"]).round(2).values.tolist()[1]
        0.25
        """
        given = {"recursive": recursive, "long_run": long_run, "signs": signs, "proxy": proxy}
        scheme = self._scheme(given | {"horizon": horizon, "scale": scale}, random_seed)
        return schemes.identify(self._spec.written, idata, scheme)

    def _scheme(self, given: Mapping[str, Any], random_seed: Seed) -> schemes.Scheme:
        return schemes.read_scheme(self._spec.for_call(Call.IDENTIFY), given, seed_of(random_seed))

    def impulse_responses(
        self,
        idata: xr.DataTree,
        horizon: int = 10,
        *,
        baseline: Any = None,
        standardised: bool = False,
        cumulative: bool = False,
    ) -> xr.Dataset:
        """Return responses, at horizons from 0, to a unit rise that lasts one period.

        ``exogenous_change`` is for each exogenous variable, and ``structural_shock`` for each
        equation's error, with the other errors held at zero.

        After `identify`, its shocks take the errors' place along ``equation``, and
        ``attrs["shock"]`` gives their size. Under signs there are also the mean bounds of the
        ``identified_set``, and a ``robust_interval`` that holds all of it with probability 0.9.

        Parameters
        ----------
        idata, horizon, baseline
            As in `multipliers`.
        standardised
            Whether each shock is of one standard deviation, and not of one unit. Those identified
            by signs or by the long run always are, and ``scale=`` overrides both.
        cumulative
            Whether responses are summed up to each horizon, which gives the level of a column that
            holds growth rates. A ``dlog(x)`` needs none: its response is already that of log(x).
        """
        written, horizon = self._spec.for_call(Call.IMPULSE_RESPONSES), horizon_of(horizon)
        if baseline is not None or isinstance(written.dynamics, str):
            result = around_baseline(written, idata, horizon, baseline, lasting=False)
        else:
            result = responses.impulse_responses(written, idata, horizon)
        if (shocks := shocks_of(written, idata)) is not None:
            result = with_identified_shocks(written, idata, result, shocks, standardised)
        elif standardised:
            decompositions.warn_if_correlated(written)
            sizes = decompositions.shock_sizes(written, idata)
            result["structural_shock"] = result["structural_shock"] * sizes
            result.attrs["shock"] = "one standard deviation"
        if cumulative:
            result.update(result.cumsum("horizon", skipna=False))
            result.attrs["responses"] = "cumulative"
        if shocks is not None and baseline is None:
            result = with_bounds(written, idata, result, shocks, cumulative)
        return result

    def variance_decomposition(self, idata: xr.DataTree, horizon: int = 10) -> xr.DataArray:
        """Return each ``shock``'s share in the variance of each variable's forecast error.

        Horizon 0 is the period of the shock, and the variables are `impulse_responses`'. It needs
        ``correlated=False``, or the result of `identify`. Shocks that a scheme leaves unnamed are
        one ``"remainder"``.
        """
        horizon = horizon_of(horizon)
        return decompositions.variance_decomposition(
            self._spec.for_call(Call.VARIANCE_DECOMPOSITION), idata, horizon
        )

    def historical_decomposition(self, idata: xr.DataTree) -> xr.DataArray:
        """Return each ``shock``'s contribution to each left side, in each ``row``.

        The last is the ``"baseline"``: the path from the first lags and the exogenous variables,
        had there been no shocks. Together they add up to the data. The shocks are those of
        `variance_decomposition`.
        """
        return decompositions.historical_decomposition(
            self._spec.for_call(Call.HISTORICAL_DECOMPOSITION), idata
        )

    def stability(self, idata: xr.DataTree) -> xr.Dataset:
        """Return the ``roots``, their ``modulus``, and ``attrs["probability_stable"]``.

        A variable that enters only through its difference is judged by that.
        """
        return responses.stability(self._spec.for_call(Call.STABILITY), idata)
