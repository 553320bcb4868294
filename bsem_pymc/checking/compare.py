"""Do samplers agree, within Monte Carlo error, and how fast is each?"""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.checking import differences
from bsem_pymc.checking.health import Health, diverged, health_of
from bsem_pymc.checking.runs import run
from bsem_pymc.errors import ModelError, each_once
from bsem_pymc.options import Seed, generator
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.registry import reliable_methods

_FALSE_ALARMS = 0.005  # The chance, for all comparisons together, of flagging correct samplers.
_STYLE: dict[str, Any] = {
    "float_format": lambda x: f"{x:,.0f}" if x >= 1000 else f"{x:.3g}",
    "formatters": {"r_hat": "{:.3f}".format},
    "na_rep": "",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare_samplers`.

    Attributes
    ----------
    methods
        By method: the ``verdict`` and any ``reason`` for it, the largest difference and where it
        is, the smallest bulk ESS, the largest R-hat, NUTS's ``divergences``, seconds of sampling
        and of compilation, and ESS per second.
    parameters
        By method and parameter: how far the mean, sd, and 5% and 95% quantiles lie from the
        reference's, in Monte Carlo standard errors.
    threshold
        The difference above which a method disagrees. It grows with the number of comparisons.
    fits, draws
        Each method's result, and its (chain, draw) arrays by parameter.
    """

    methods: pd.DataFrame
    parameters: pd.DataFrame
    threshold: float
    fits: dict[str, Any]
    draws: dict[str, dict[str, Floats]]

    def __repr__(self) -> str:
        table = self.methods.drop(columns="reason").to_string(**_STYLE)
        return "\n".join([table, *(textwrap.fill(note, 100) for note in self._notes())])

    def _repr_html_(self) -> str:
        table = self.methods.drop(columns="reason").to_html(**_STYLE)
        return table + "".join(f"<p>{escape(note)}</p>" for note in self._notes())

    def _notes(self) -> list[str]:
        limit = f"Methods disagree above {self.threshold:.2f} Monte Carlo standard errors."
        return [limit, *(f"{label}: {why}" for label, why in self.methods["reason"].items() if why)]


def compare_samplers(
    model: Any,
    methods: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    reference: str = "nuts",
    draws: int = 2500,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float | None = None,
    random_seed: Seed = None,
) -> Comparison:
    """Run samplers against NUTS, and say whether each agrees with it.

    It compares each parameter's mean, spread and tails, and the parameters' joint distribution.

    Parameters
    ----------
    model
        A `System`, a `TwoStep` or a PyMC model; or just a mapping of finished fits.
    methods
        Names of methods, by default all that suit the model. Or a mapping from labels to names,
        finished fits or, for a PyMC model, step methods made inside it.
    reference
        The label to compare with. It is run if it is not among the methods.
    draws, tune, chains, random_seed
        For each run. All run on one core, so that their speeds compare.
    target_accept
        For NUTS. By default, a run that diverges is made again with 0.99.

    Returns
    -------
    Comparison
        A verdict is ``"agrees"``, ``"disagrees"``, or ``"cannot tell"``, with its reason. A
        reference that diverged never makes another method disagree.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
    >>> result = bs.compare_samplers(model, ["collapsed"], reference="gibbs", random_seed=1)
    >>> result.methods.loc["collapsed", "verdict"]
    'agrees'
    """
    if isinstance(model, Mapping) and methods is None:
        model, methods = None, model
    if target_accept is not None and not 0 < target_accept < 1:
        raise ModelError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    jobs = _jobs(model, methods, reference)
    seeds = generator(random_seed).integers(2**31, size=len(jobs)).tolist()
    fits, waits = {}, {}
    with each_once():
        for (label, job), seed in zip(jobs.items(), seeds, strict=True):
            settings = Settings.checked(draws, tune, chains, 1, seed, False)
            fits[label], waits[label] = run(model, job, settings, target_accept)
    return _compared(fits, waits, _shared_columns(model, fits))


def _jobs(model: Any, methods: Any, reference: str) -> dict[str, Any]:
    """What to run, by label, with the reference first."""
    if methods is None:
        methods = reliable_methods(model._posterior) if hasattr(model, "fit") else ["importance"]
    if not isinstance(methods, Mapping):
        listing = [methods] if isinstance(methods, str) else list(methods)
        methods = {
            name if isinstance(name, str) else f"method {i}": name
            for i, name in enumerate(listing, 1)
        }
    if model is None and reference == "nuts" and reference not in methods:
        reference = next(iter(methods), reference)
    jobs = {reference: reference} | dict(methods)
    if len(jobs) < 2:
        raise ModelError(f"Give at least one method to compare with '{reference}'.")
    return jobs


def _compared(
    fits: dict[str, Any], waits: dict[str, float], tables: dict[str, dict[str, Floats]]
) -> Comparison:
    reference, *others = fits
    names = list(tables[reference])
    arrays = {label: np.array(list(table.values()), float) for label, table in tables.items()}
    health = {label: health_of(fits[label], arrays[label], names) for label in fits}
    count = (len(differences.MARGINAL) * len(names) + differences.JOINT) * len(others)
    threshold = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / count)
    rows, parameters = {}, {}
    for label, own in health.items():
        verdict, largest, at, reason = "reference", np.nan, "", ""
        if label != reference:
            ours, theirs = (
                differences.Run(arrays[each], health[each].inflation) for each in (label, reference)
            )
            parameters[label], largest, at = _differences(ours, theirs, names)
            verdict, reason = _verdict(own, health[reference], largest > threshold, at)
        if own.at_walls and not reason:
            reason = f"{own.at_walls} trajectories stopped at a restriction, which is harmless."
        seconds = group_of(fits[label]).attrs.get("sampling_time", np.nan)
        rows[label] = {"verdict": verdict, "max_z": largest, "at": at, "ess_bulk": own.ess}
        rows[label] |= {"r_hat": own.r_hat, "divergences": own.divergences, "seconds": seconds}
        rows[label] |= {"compile_seconds": waits[label], "ess_per_second": own.ess / seconds}
        rows[label]["reason"] = reason
    by_parameter = pd.concat(parameters, names=["method", "parameter"])
    return Comparison(pd.DataFrame.from_dict(rows, "index"), by_parameter, threshold, fits, tables)


def _differences(
    ours: differences.Run, theirs: differences.Run, names: list[str]
) -> tuple[pd.DataFrame, float, str]:
    """Each marginal's differences; and the largest of any kind, with its place."""
    table = pd.DataFrame(np.nan, names, list(differences.MARGINAL))
    usable = np.isfinite(ours.draws).all(axis=(1, 2)) & np.isfinite(theirs.draws).all(axis=(1, 2))
    if not usable.any() or min(ours.draws.shape[2], theirs.draws.shape[2]) < 16:
        return table, np.nan, ""
    pair = ours._replace(draws=ours.draws[usable]), theirs._replace(draws=theirs.draws[usable])
    table.loc[usable] = differences.marginal(pair).T
    by_name = table[usable].abs().max(axis=1)
    found = [(float(by_name.max()), str(by_name.idxmax()))]
    if usable.sum() > 1:
        z, places = differences.joint(pair)
        found.append((z, " with ".join(by_name.index[places])))
    return table, *max(found)


def _verdict(own: Health, reference: Health, differs: bool, at: str) -> tuple[str, str]:
    if reference.doubt:
        return "cannot tell", f"The reference is in doubt, because {reference.doubt}."
    if own.doubt:
        verdict = "disagrees" if own.not_finite else "cannot tell"
        return verdict, f"{own.doubt[0].upper()}{own.doubt[1:]}."
    if not differs:
        return "agrees", ""
    if reference.divergences:
        doubt = diverged(reference.divergences)
        return "cannot tell", f"They differ at {at}, but the reference is in doubt: {doubt}."
    if own.divergences:
        return "disagrees", f"It differs at {at}, and {diverged(own.divergences)}."
    return "disagrees", f"It differs at {at}. check_steps can tell which step is at fault."


def _shared_columns(model: Any, fits: dict[str, Any]) -> dict[str, dict[str, Floats]]:
    """By fit: the (chain, draw) arrays of the parameters that all have, and that are not fixed."""
    tables = {label: _columns(model, group_of(fit)) for label, fit in fits.items()}
    shared = [
        name
        for name in next(iter(tables.values()))
        if all(name in table for table in tables.values())
        and not _is_fixed(np.concatenate([table[name].ravel() for table in tables.values()]))
    ]
    if not shared:
        raise ModelError("The fits have no parameter in common.")
    return {label: {name: table[name] for name in shared} for label, table in tables.items()}


def _is_fixed(draws: Floats) -> bool:
    return bool(np.isfinite(draws).all() and np.ptp(1.0 * draws) <= 1e-13 * np.abs(draws).max())


def _columns(model: Any, draws: xr.Dataset) -> dict[str, Floats]:
    if hasattr(model, "_names"):
        return model._names.table(draws)
    columns = {}
    for name, variable in draws.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        for index in np.ndindex(variable.shape[2:]):
            labels = ", ".join(
                str(variable[dim].values[i])
                for dim, i in zip(variable.dims[2:], index, strict=True)
            )
            columns[f"{name}[{labels}]" if index else str(name)] = variable.values[:, :, *index]
    return columns
