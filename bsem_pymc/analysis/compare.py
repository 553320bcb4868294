"""Do samplers agree, within Monte Carlo error, and how fast is each?"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ConvergenceWarning, ModelError, each_once, silenced
from bsem_pymc.options import Seed, generator
from bsem_pymc.samplers.drivers.convergence import MOST_R_HAT, rescale, split_r_hat
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.registry import reliable_methods
from bsem_pymc.structure.names import FREE

_FALSE_ALARMS = 0.005  # The chance, for all comparisons together, of flagging correct samplers.
_LEAST_ESS = 400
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
        By method: the ``verdict``, the largest difference and where it is, the smallest bulk ESS,
        the largest R-hat, seconds of sampling and of compilation, and ESS per second.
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
        table = self.methods.to_string(**_STYLE)
        return f"{table}\nMethods disagree above {self.threshold:.2f} Monte Carlo standard errors."

    def _repr_html_(self) -> str:
        return self.methods.to_html(**_STYLE)


def compare_samplers(
    model: Any,
    methods: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    reference: str = "nuts",
    draws: int = 2500,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Seed = None,
) -> Comparison:
    """Run samplers against NUTS, and say whether each agrees with it.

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

    Returns
    -------
    Comparison
        A verdict is ``"agrees"``, ``"disagrees"``, or ``"cannot tell"`` if either run has not
        converged.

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
    seeds = generator(random_seed).integers(2**31, size=len(jobs)).tolist()
    fits, waits = {}, {}
    with each_once():
        for (label, job), seed in zip(jobs.items(), seeds, strict=True):
            settings = Settings.checked(draws, tune, chains, 1, seed, False)
            fits[label], waits[label] = _run(model, job, settings)
    tables = {label: _columns(model, fit) for label, fit in fits.items()}
    shared = [name for name in tables[reference] if all(name in table for table in tables.values())]
    shared = [
        name
        for name in shared
        if any(np.ptp(t[name]) > 1e-13 * np.abs(t[name]).max() for t in tables.values())
    ]
    if not shared:
        raise ModelError("The fits have no parameter in common.")
    arrays = {
        label: np.array([table[name] for name in shared], float) for label, table in tables.items()
    }
    threshold = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * 4 * len(shared) * (len(jobs) - 1)))
    health = {label: _health(arrays[label], fits[label]) for label in jobs}
    rows, differences = {}, {}
    for label in jobs:
        ess, r_hat, seconds = (
            *health[label][:2],
            group_of(fits[label]).attrs.get("sampling_time", np.nan),
        )
        verdict, largest, worst = "reference", np.nan, ""
        if label != reference:
            z = _differences([arrays[label], arrays[reference]], [fits[label], fits[reference]])
            differences[label] = pd.DataFrame(z.T, shared, ["mean", "sd", "q5", "q95"])
            largest, worst = np.abs(z).max(), shared[np.abs(z).max(axis=0).argmax()]
            trusted = health[label][2] and health[reference][2] and not np.isnan(largest)
            verdict = (
                "cannot tell" if not trusted else "disagrees" if largest > threshold else "agrees"
            )
        rows[label] = (verdict, largest, worst, ess, r_hat, seconds, waits[label], ess / seconds)
    columns = [
        "verdict",
        "max_z",
        "at",
        "ess_bulk",
        "r_hat",
        "seconds",
        "compile_seconds",
        "ess_per_second",
    ]
    return Comparison(
        pd.DataFrame.from_dict(rows, "index", columns=columns),
        pd.concat(differences, names=["method", "parameter"]),
        threshold,
        fits,
        {label: {name: table[name] for name in shared} for label, table in tables.items()},
    )


def _run(model: Any, job: Any, settings: Settings) -> tuple[Any, float]:
    """A fit, and the seconds spent on anything but sampling."""
    if isinstance(job, xr.DataTree | xr.Dataset):
        return job, np.nan
    sizes = {
        "draws": settings.draws,
        "chains": settings.chains,
        "random_seed": settings.seed,
        "progressbar": False,
    }
    began = time.perf_counter()
    with silenced(ConvergenceWarning):  # The verdict says it.
        if hasattr(model, "fit") and isinstance(job, str):
            with silenced():  # This run only compiles.
                model.fit(job, draws=40, tune=100, chains=1, random_seed=0, progressbar=False)
            fit = model.fit(job, tune=settings.tune, cores=1, **sizes)
        elif hasattr(model, "free_RVs"):
            fit = _run_pymc(model, job, settings, sizes)
        else:
            raise ModelError(
                f"Cannot run {job!r}. Pass a System with names of methods, a PyMC model with its "
                "steps, or finished fits that include the reference."
            )
    return fit, time.perf_counter() - began - group_of(fit).attrs["sampling_time"]


def _run_pymc(model: Any, job: Any, settings: Settings, sizes: dict[str, Any]) -> xr.DataTree:
    import pymc as pm

    from bsem_pymc.samplers.drivers.nutpie_driver import Nuts
    from bsem_pymc.samplers.drivers.pymc_integrand import ModelIntegrand
    from bsem_pymc.samplers.drivers.weighted import Options, sample_importance

    if not isinstance(job, str):
        return pm.sample(
            step=job,
            model=model,
            tune=settings.tune,
            cores=1,
            quiet=True,
            compute_convergence_checks=False,
            **sizes,
        )
    if job == "nuts":
        return Nuts(model).sample(settings)
    if job == "importance":
        return sample_importance(ModelIntegrand(model), settings, Options())
    raise ModelError(
        f"A PyMC model has no method '{job}'. Use 'nuts' or 'importance', or pass step methods."
    )


def _columns(model: Any, fit: Any) -> dict[str, Floats]:
    draws = group_of(fit)
    if hasattr(model, "_names"):
        return model._names.table(draws)
    columns = {}
    for name, variable in draws.data_vars.items():
        if str(name).endswith("__") or name in FREE:
            continue
        variable = variable.transpose("chain", "draw", ...)
        for index in np.ndindex(variable.shape[2:]):
            labels = ", ".join(
                str(variable[dim].values[i])
                for dim, i in zip(variable.dims[2:], index, strict=True)
            )
            columns[f"{name}[{labels}]" if index else str(name)] = variable.values[:, :, *index]
    return columns


def _inflation(fit: Any) -> float:
    """How much a resample's variance exceeds that of as many independent draws."""
    draws = group_of(fit)
    return 1 + draws.sizes["chain"] * draws.sizes["draw"] / draws.attrs.get("ess", np.inf)


def _health(draws: Floats, fit: Any) -> tuple[float, float, bool]:
    """The smallest ESS, the largest R-hat, and whether the run can be trusted."""
    from arviz_stats.base import array_stats

    unit, attrs = rescale(draws)[0], group_of(fit).attrs
    with np.errstate(all="ignore"):
        ess, r_hat = (
            float(array_stats.ess(unit).min()) / _inflation(fit),
            float(split_r_hat(unit).max()),
        )
    stats = group_of(fit, "sample_stats")
    diverged = (
        "diverging" in stats and float(stats["diverging"].mean()) > 0.02 and not attrs.get("walls")
    )
    return (
        ess,
        r_hat,
        ess >= _LEAST_ESS
        and r_hat <= MOST_R_HAT
        and attrs.get("pareto_k", 0) <= 0.7
        and not diverged,
    )


def _differences(pair: list[Floats], fits: list[Any]) -> Floats:
    """(statistic, parameter) differences in standard errors.

    Each statistic is the mean of a function of the draws, so one formula serves all. A quantile
    is compared through the share of draws below a point common to both runs.
    """
    from arviz_stats.base import array_stats

    pooled = np.hstack([draws.reshape(len(draws), -1) for draws in pair])
    centre, scale = pooled.mean(axis=1)[:, None, None], pooled.std(axis=1)[:, None, None]
    low, high = np.quantile(pooled, [0.05, 0.95], axis=1)[..., None, None]
    means, variances, sizes = [], [], []
    for draws, fit in zip(pair, fits, strict=True):
        unit = (draws - centre) / scale
        functions = np.array(
            [unit, (unit - unit.mean(axis=(1, 2), keepdims=True)) ** 2, draws > low, draws > high]
        )
        means.append(functions.mean(axis=(2, 3)))
        variances.append(functions.var(axis=(2, 3)))
        with np.errstate(all="ignore"):
            sizes.append(array_stats.ess(functions, method="mean") / _inflation(fit))
    # If the runs agree their variances are equal, and the larger is the less often misled by a
    # tail.
    error = np.sqrt(np.maximum(*variances) * (1 / sizes[0] + 1 / sizes[1]))
    return (means[0] - means[1]) / np.maximum(error, 1e-300)
