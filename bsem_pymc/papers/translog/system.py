"""A translog cost system as a `System`, with its elasticities."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.given import as_frame, find_column
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.options import choose
from bsem_pymc.papers._columns import numeric_columns
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.restrictions.regularity import Regularity
from bsem_pymc.system import System


class Translog(System):
    """A cost function and its share equations, with homogeneity and symmetry built in.

    Parameters
    ----------
    data
        The table.
    prices, shares
        A column of each for every input, in the same order. Inputs are named after their shares,
        less any common prefix such as ``s_``. Shares are rescaled to add up to exactly one.
    cost, output
        Without them, only the share equations are fitted.
    trend, periods
        For the cost function: a column with a linear trend, or one whose every value has its own
        intercept.
    drop
        The input whose share equation is left out; by default the last. It has no effect on the
        posterior under the diffuse prior.
    impose
        ``"monotonicity"``, ``"concavity"`` or both, at the mean prices.
    weights, **options
        As in `System`.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> from bsem_pymc.papers.translog.system import Translog
    >>> inputs = ["capital", "labor", "energy", "materials"]
    >>> data = bs.datasets.load("berndt_wood")
    >>> model = Translog(data, [f"p_{i}" for i in inputs], [f"s_{i}" for i in inputs])
    >>> price = model.elasticities(model.fit(random_seed=1))["price"]
    >>> print(f"{price.sel(input='labor', other_input='labor').mean():.2f}")
    -0.45
    """

    def __init__(
        self,
        data: pd.DataFrame,
        prices: Sequence[str],
        shares: Sequence[str],
        *,
        cost: str | None = None,
        output: str | None = None,
        trend: str | None = None,
        periods: str | None = None,
        weights: str | None = None,
        drop: str | None = None,
        impose: Sequence[str] = (),
        **options: Any,
    ) -> None:
        if len(prices) != len(shares) or len(prices) < 2:
            raise ModelError("Give a price and a share for each of at least two inputs.")
        if (
            (cost is None) != (output is None)
            or (cost is None and (trend or periods))
            or (trend and periods)
        ):
            raise ModelError(
                "The cost function needs both cost= and output=, and only it can have one of "
                "trend= and periods=."
            )
        prefix = shares[0].partition("_")[0] + "_"
        is_common = all(name.startswith(prefix) for name in shares)
        self._inputs = [name.removeprefix(prefix * is_common) for name in shares]
        dropped = (
            self._inputs[-1]
            if drop is None
            else dict(zip(shares, self._inputs, strict=True)).get(drop, drop)
        )
        self._last = self._inputs.index(choose(dropped, self._inputs, "input"))
        self._kept = kept = [name for name in self._inputs if name != dropped]
        source, logs, parts = as_frame(data), _logs(data, prices), _shares(data, shares)
        x = dict(
            zip(kept, np.delete(logs - logs[:, [self._last]], self._last, axis=1).T, strict=True)
        )
        columns = {f"s_{name}": parts[:, self._inputs.index(name)] for name in kept} | {
            f"x_{name}": x[name] for name in kept
        }
        equations = [
            f"`s_{name}` ~ " + " + ".join(f"`x_{other}`" for other in kept) for name in kept
        ]
        pairs = list(combinations_with_replacement(kept, 2))
        restrictions = [f"`s_{a}`[x_{b}] = `s_{b}`[x_{a}]" for a, b in pairs if a != b]
        if cost is not None and output is not None:
            columns["unit_cost"] = _logs(data, [cost, output]) @ [1, -1] - logs[:, self._last]
            columns |= {f"xx_{a}_{b}": x[a] * x[b] * (0.5 if a == b else 1.0) for a, b in pairs}
            terms = (
                [f"x_{name}" for name in kept]
                + [f"xx_{a}_{b}" for a, b in pairs]
                + ["trend"] * bool(trend)
            )
            equations.insert(0, "cost: unit_cost ~ " + " + ".join(f"`{term}`" for term in terms))
            restrictions += [f"cost[x_{name}] = `s_{name}`[Intercept]" for name in kept]
            restrictions += [f"cost[xx_{a}_{b}] = `s_{a}`[x_{b}]" for a, b in pairs]
        for role, name in (("trend", trend), ("period", periods), ("weight", weights)):
            if name is not None:
                columns[role] = source[find_column(name, source.columns, "In the data")].array
        frame = pd.DataFrame(columns, data.index)
        self._log_prices = logs[frame.notna().all(axis=1).to_numpy()]
        self._imposed = tuple(
            choose(name, ("monotonicity", "concavity"), "condition")
            for name in ([impose] if isinstance(impose, str) else impose)
        )
        super().__init__(
            equations,
            frame,
            restrictions=[*restrictions, *options.pop("restrictions", [])],
            groups="period" if periods else None,
            varying=["cost[Intercept]"] if periods else None,
            weights="weight" if weights else None,
            **options,
        )

    def _point(self, prices: Sequence[float] | None) -> Floats:
        if prices is None:
            return np.log(np.exp(self._log_prices).mean(axis=0))
        if np.shape(prices) != (len(self._inputs),) or not np.all(np.asarray(prices) > 0):
            raise ModelError(
                f"prices must hold a positive number for each of {listed(self._inputs)}."
            )
        return np.log(prices)

    def _build(self, arguments: Arguments, data: Any) -> None:
        if self._imposed:
            point = self._point(None)
            x = tuple(np.delete(point - point[self._last], self._last).tolist())
            shares = tuple(f"s_{name}" for name in self._kept)
            arguments = replace(arguments, regularity=Regularity(self._imposed, shares, x))
        super()._build(arguments, data)

    def coefficients(self, idata: Any) -> xr.Dataset:
        """Draws of ``alpha`` (αᵢ) and ``alpha_ij`` for all inputs, the dropped one too."""
        draws, n = group_of(idata), len(self._kept)
        if "alpha_ij" in draws and "upper" in draws:  # From `build_model`.
            rows = np.concatenate([draws["alpha"].values[..., None], draws["alpha_ij"].values], -1)
        else:
            values, labels = self._names.coefficients(draws), self._spec.layout.labels
            parts = [self._spec.coefficients.slices[labels.index(f"s_{a}")] for a in self._kept]
            rows = np.stack([values[..., part] for part in parts], axis=-2)
        restore = np.insert(np.eye(n), self._last, -1.0, axis=0)
        alpha = rows[..., 0] @ restore.T + np.eye(n + 1)[self._last]
        return self._label(alpha=alpha, alpha_ij=restore @ rows[..., 1:] @ restore.T)

    def _label(self, **arrays: Floats) -> xr.Dataset:
        dims = ("chain", "draw", "input", "other_input")
        return xr.Dataset(
            {name: (dims[: array.ndim], array) for name, array in arrays.items()},
            dict.fromkeys(dims[2:], self._inputs),
        )

    def elasticities(self, idata: Any, prices: Sequence[float] | None = None) -> xr.Dataset:
        """Draws of the fitted ``share``, and of ``price`` and Allen ``substitution`` elasticities.

        ``price`` is the response of demand for ``input`` to the price of ``other_input``. All are
        at the given `prices`, or at the means.
        """
        alpha, matrix = (self.coefficients(idata)[name].values for name in ("alpha", "alpha_ij"))
        s = alpha + matrix @ self._point(prices)
        price = matrix / s[..., None] + s[..., None, :] - np.eye(s.shape[-1])
        return self._label(share=s, price=price, substitution=price / s[..., None, :])

    def regularity(self, idata: Any, prices: Sequence[float] | None = None) -> pd.Series:
        """The probability of monotonicity, concavity and both, at `prices` or the means."""
        result = self.elasticities(idata, prices)
        s = result["share"].values
        curvature = (s[..., None] * result["price"].values)[..., :-1, :-1]
        monotone, concave = (s > 0).all(axis=-1), np.linalg.eigvalsh(curvature)[..., -1] <= 0
        return pd.Series(
            {
                "monotonicity": monotone.mean(),
                "concavity": concave.mean(),
                "both": (monotone & concave).mean(),
            }
        )


def _logs(data: pd.DataFrame, names: Sequence[str]) -> Floats:
    values = numeric_columns(data, names, complete=False)
    for row, j in np.argwhere(values <= 0):
        raise ModelError(
            f"Column '{names[j]}' must be positive, but is {values[row, j]:g} in row {row + 1}. "
            "Correct or drop that row."
        )
    return np.log(values)


def _shares(data: pd.DataFrame, names: Sequence[str]) -> Floats:
    values = numeric_columns(data, names, complete=False)
    totals = values.sum(axis=1)
    for row in np.flatnonzero(np.abs(totals - 1) > 0.03):
        raise ModelError(
            f"The shares {listed(names)} add up to {totals[row]:.4g} in row {row + 1}. Give all of "
            "them, as fractions."
        )
    return values / totals[:, None]


class Farms(NamedTuple):
    """The variables of equation 49. All but the first have a row for each observation."""

    inputs: list[str]  # Those whose share equations are kept.
    s: Floats
    x: Floats  # Log prices, less that of the dropped input.
    y: Floats | None  # Log unit cost, likewise, if there is a cost function.
    trend: Floats | None
    period: Ints  # h
    N: Floats


def farms(model: Translog) -> Farms:
    layout, kept = model._spec.layout, model._kept
    rows = layout.table.frame.iloc[layout.rows]
    s, x = (rows[[f"{kind}_{name}" for name in kept]].to_numpy(float) for kind in "sx")
    y, trend = (
        rows[name].to_numpy(float) if name in rows else None for name in ("unit_cost", "trend")
    )
    return Farms(kept, s, x, y, trend, layout.group, np.array(layout.weights()))
