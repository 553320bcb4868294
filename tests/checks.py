"""Assertions whose tolerances come from Monte Carlo error."""

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.papers._tables import only, run_nuts

ERRORS = 4.5  # Standard errors. A correct sampler passes each comparison 99,999 times in 100,000.


def _rounding(text):
    return 0.5 * 10.0 ** -len(text.partition(".")[2])


def assert_moments(draws, expected, *, their_ess=np.inf, inflation=1.0):
    """`expected` is "mean (sd)" or "mean" as printed, from quadrature or from `their_ess` draws."""
    draws = np.asarray(draws)
    mean, *sd = expected.replace("(", "").replace(")", "").split()
    noise = inflation + draws.size / their_ess
    assert abs(draws.mean() - float(mean)) < ERRORS * array_stats.mcse(
        draws
    ) * noise**0.5 + _rounding(mean)
    if sd:
        error = array_stats.mcse(draws, method="sd") * noise**0.5
        assert abs(draws.std() - float(sd[0])) < ERRORS * error + _rounding(sd[0])


def assert_posterior(model, idata, expected, **options):
    columns = model._names.table(idata["posterior"].to_dataset())
    size = next(iter(columns.values())).size
    for name, text in expected.items():
        assert_moments(
            columns[name], text, inflation=1 + size / idata.attrs.get("ess", np.inf), **options
        )


def assert_agree(model, fits, despite=None):
    """The first fit is the reference. `despite` is part of a doubt that is expected."""
    result = bs.compare_samplers(model, fits, reference=next(iter(fits)))
    doubts = result.methods.query("verdict == 'cannot tell'")["reason"]
    assert all(despite and despite in doubt for doubt in doubts), result
    assert result.methods["max_z"].max() < ERRORS, result


def relabel(**arrays):
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}{i}" for i in range(np.ndim(x) - 2))), np.asarray(x))
            for name, x in arrays.items()
        }
    )


def assert_recovered(draws, truth):
    draws = np.asarray(draws).reshape(-1, np.size(truth))
    z = (draws.mean(axis=0) - np.ravel(truth)) / np.maximum(draws.std(axis=0), 1e-9)
    assert np.abs(z).max() < stats.norm.isf(0.001 / len(z))


def assert_agrees_with_nuts(model, fits, names, draws=3000):
    """`fits` are by steps on the PyMC `model`."""
    fits = {"nuts": run_nuts(model, draws=draws, random_seed=0)} | fits
    assert_agree(None, {label: only(fit, names) for label, fit in fits.items()})


def assert_same_summary(first, second):
    """Means and standard deviations, for the rows of the first."""
    second = second.loc[first.index]
    error = np.hypot(first["mcse_mean"], second["mcse_mean"])
    assert (abs(first[["mean", "sd"]] - second[["mean", "sd"]]).max(axis=1) < ERRORS * error).all()


def residuals(of, on):
    of, on = np.asarray(of, float), np.asarray(on, float)
    return of - on @ np.linalg.lstsq(on, of)[0]


def normal_slope(y, x, controls, instruments=None):
    """The default's wide normal on x's slope, as docs/priors.md states it."""
    y, x = residuals(y, controls), residuals(x, controls)
    fit = x if instruments is None else x - residuals(x, residuals(instruments, controls))
    errors = y - x * (fit @ y) / (fit @ x)
    return stats.norm(x @ y / (x @ x), 5 * np.linalg.norm(errors) / np.linalg.norm(x))
