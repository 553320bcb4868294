"""An external instrument (Stock and Watson 2012; Mertens and Ravn 2013).

A proxy is correlated with one shock and with no other, so its covariance with the errors is in
proportion to that shock's impact. In each draw, that covariance is one draw of a Bayesian
bootstrap over the rows that have a proxy. So it needs no distribution for the proxy, which is
often zero for long spells. The proxy is not used to learn the reduced form.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.analysis.identifying.shocks import Found
from bsem_pymc.analysis.identifying.variables import (
    Variable,
    error_roots,
    find_variable,
    responses_of,
)
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.matching import match_series
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.parallel import for_batches
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters

_WEAK = 10.0  # A first-stage F.
_FEW_EVENTS = 5.0
_LEAST_ROWS = 10


class Proxy(NamedTuple):
    name: str
    variable: Variable
    rows: Ints  # Among those in use.
    values: Floats
    entries: (
        Ints  # Rows that share one of these count as one, as a panel's do under a common proxy.
    )


def read_proxy(system: Equations, given: Any) -> Proxy:
    if not isinstance(given, Mapping) or len(given) != 1:
        raise ModelError(
            "proxy= must map one variable to its series, as in {'rate': data['surprise']}. Shocks "
            "from two proxies would not be uncorrelated, so identify each in a call of its own."
        )
    ((name, series),), layout = given.items(), system.layout
    variable, where = find_variable(system, name, "proxy="), f"The proxy for '{name}'"
    values = match_series(layout.table, series, where)[layout.rows]
    rows = np.flatnonzero(~np.isnan(values) & layout.present.all(axis=1))
    periods = rows if layout.table.period is None else layout.table.period[layout.rows[rows]]
    is_common = len(set(zip(periods, values[rows], strict=True))) == len(set(periods))
    distinct, entries = np.unique(periods if is_common else rows, return_inverse=True)
    if len(distinct) < _LEAST_ROWS:
        first, last = (layout.table.period_name(row) for row in layout.rows[[0, -1]])
        count = f"only {len(distinct)} rows" if len(rows) else "no row"
        raise ModelError(
            f"{where} matches {count} of the sample, which runs from {first} to {last}. It needs "
            f"{_LEAST_ROWS} values, under the data's own index or periods."
        )
    if not np.ptp(values[rows]):
        raise ModelError(f"{where} is the same in every row of the sample, so it measures nothing.")
    return Proxy(name, variable, rows, values[rows] - values[rows].mean(), entries)


def by_proxy(parameters: Parameters, proxy: Proxy, rng: Generator) -> Found:
    system, count, seed = parameters.system, len(parameters.values), rng.integers(2**62)
    impact, sums = np.empty((count, 1, system.size)), dict[int, Floats]()

    def work(at: slice) -> None:
        some, own = parameters.part(at), np.random.default_rng([seed, at.start])
        errors = some.innovations(own)[:, proxy.rows]
        weights = own.standard_exponential((len(errors), proxy.entries.max() + 1))[:, proxy.entries]
        centred = proxy.values - (weights @ proxy.values / weights.sum(axis=1))[:, None]
        covariance = (weights * centred)[:, None] @ errors
        loading = responses_of(some, [proxy.variable], 0)[:, 0]
        length = np.linalg.norm(np.linalg.solve(error_roots(some), covariance.mT), axis=1)
        impact[at] = covariance * np.sign(covariance @ loading) / length[..., None]
        sums[at.start] = (errors @ loading)[..., 0].sum(axis=0)

    for_batches(work, count, len(system.layout.rows) * system.size / 2, "Identifying")
    plain, robust = _strength(proxy, np.sum([sums[start] for start in sorted(sums)], axis=0))
    first, last = map(system.layout.table.period_name, system.layout.rows[proxy.rows[[0, -1]]])
    sentence = (
        f"A proxy identifies the shock to '{proxy.name}', in {len(proxy.rows):,} rows from {first} "
        f"to {last}. Its first-stage F is {plain:.1f}, or {robust:.1f} if robust to "
        "heteroskedasticity."
    )
    squares = (np.bincount(proxy.entries, proxy.values) / np.abs(proxy.values).max()) ** 2
    if min(plain, robust) < _WEAK:
        warn(
            f"The proxy is weak. {sentence} Below {_WEAK:g}, even the sign of the shock is in "
            "doubt, and the bands can be too narrow."
        )
    elif squares.sum() ** 2 / (squares @ squares) < _FEW_EVENTS:
        warn(
            f"The proxy for '{proxy.name}' rests on a handful of large values. Those cannot show "
            "its noise, so its F can be too large and the bands too narrow."
        )
    return Found([proxy.name], impact, sentence, {"proxy_f": plain, "proxy_robust_f": robust})


def _strength(proxy: Proxy, errors: Floats) -> tuple[float, float]:
    """The F of the proxy in a regression of the errors on it and a constant; plain, and White's."""
    x, rows = proxy.values, len(errors)
    explained = x @ errors
    residuals = errors - errors.mean() - x * explained / (x @ x)
    scores = np.bincount(proxy.entries, x * residuals)
    variances = (x @ x) * (residuals @ residuals) / (rows - 2), scores @ scores
    with np.errstate(divide="ignore"):
        return float(explained**2 / variances[0]), float(explained**2 / variances[1])
