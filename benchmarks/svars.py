"""Identified VARs: the speed of sign restrictions, and the coverage of the other schemes."""

from functools import partial

import numpy as np
import pandas as pd

import bsem_pymc as bs
from benchmarks import cases, waits

_FIT = {"progressbar": False, "cores": 1}
_HORIZONS = [0, 4, 12]
_SIGNS = {"policy": {"y5": "+", "y1": "-", "y2": "-", "y4": "-"}}


def simulate(lags, impact, rows, rng):
    """Data, and shocks. `lags` is (p, G, G) and `impact` (G, G), each with a row for each cause."""
    shocks, y = rng.standard_normal((rows + 100, len(impact))), np.zeros((rows + 100, len(impact)))
    for t in range(len(lags), len(y)):
        y[t] = 0.3 + np.einsum("lg,lgk->k", y[t - len(lags) : t][::-1], lags) + shocks[t] @ impact
    return pd.DataFrame(y[100:], columns=[f"y{g}" for g in range(len(impact))]), shocks[100:]


def responses(lags, impact, horizon):
    paths = [impact]
    for _ in range(horizon):
        paths.append(sum(path @ lag for path, lag in zip(paths[::-1], lags, strict=False)))
    return np.array(paths)


def reduced_form(data, lags, constant=True, **options):
    right = "0 + " * (not constant) + " + ".join(f"lag({name}, 1:{lags})" for name in data)
    return bs.System([f"{name} ~ {right}" for name in data], data, **options)


def _like_uhlig():
    """Six persistent monthly series over 39 years, with correlated errors."""
    rng = np.random.default_rng(0)
    lags = np.array([1.15 * np.eye(6) + rng.normal(0, 0.004, (6, 6)), -0.19 * np.eye(6)])
    impact = np.eye(6) + 0.15
    return simulate(lags, impact, 468, rng)[0]


def by_numpy(y, lags, accepted):
    """One draw of the reduced form and one rotation at a time, until enough pass."""
    rng, size, kept = np.random.default_rng(0), y.shape[1], []
    x, y = np.hstack([y[lags - k : -k] for k in range(1, lags + 1)]), y[lags:]
    mean, root = np.linalg.lstsq(x, y)[0], np.linalg.cholesky(np.linalg.inv(x.T @ x))
    whiten = np.linalg.cholesky(np.linalg.inv((y - x @ mean).T @ (y - x @ mean)))
    while len(kept) < accepted:
        z = rng.standard_normal((len(x) - x.shape[1], size)) @ whiten.T
        errors = np.linalg.cholesky(np.linalg.inv(z.T @ z))
        b = mean + root @ rng.standard_normal(mean.shape) @ errors.T
        q = rng.standard_normal(size)
        paths = responses(b.reshape(lags, size, size), errors @ q / np.linalg.norm(q), 5)
        paths = paths * np.sign(paths[0, 5])
        if (paths[:, 5] > 0).all() and (paths[:, [1, 2, 4]] < 0).all():
            kept.append(paths)
    return np.array(kept)


def signs():
    """Ours builds the model, fits it and keeps 10,000 draws. NumPy stops at 2,000."""
    data = _like_uhlig()

    def ours():
        model = reduced_form(data, 12, constant=False)
        idata = model.fit(random_seed=1, progressbar=False)
        return model.identify(idata, signs=_SIGNS, horizon=5, random_seed=1)

    idata = ours()
    assert idata.attrs["effective_draws"] > 2000
    case = f"Uhlig's model, where {idata.attrs['share_accepted']:.1%} pass"
    yield waits.time_row(case, "importing PyMC", waits.import_pymc, ours, 3, 1)
    loop = partial(by_numpy, data.to_numpy(), 12, 2000)
    seconds, theirs, ratio = cases.paired_seconds(ours, loop, 3)
    yield cases.row(case, "a NumPy loop", f"{seconds:.2f} s", f"{theirs:.2f} s", ratio, 5, 10)


def _design(scheme, rng):
    """Two lags with a largest root near 0.8, and an impact that meets the scheme."""
    lags = np.array(
        [[[0.6, 0.2, 0.1], [-0.1, 0.7, 0.2], [-0.15, 0.05, 0.5]], np.diag([0.15, -0.1, 0.2])]
    )
    impact = np.array([[1.0, 0.4, -0.3], [0.0, 0.8, 0.5], [0.0, 0.0, 0.6]])
    if scheme == "long_run":
        impact = 3 * impact @ (np.eye(3) - lags.sum(axis=0))
    elif scheme == "proxy":
        impact = impact + np.tri(3, k=-1) * 0.3
    data, shocks = simulate(lags, impact, 240, rng)
    # The proxy starts late, and is zero in half of its periods.
    proxy = pd.Series((shocks[:, 0] + rng.standard_normal(240)) * (rng.random(240) < 0.5))[60:]
    given = {"y0": proxy} if scheme == "proxy" else list(data)
    return data, given, responses(lags, impact, 12)[_HORIZONS]


def covered(scheme, seed, **options):
    """By horizon: the share of the responses that are not zero which a 90% band covers."""
    data, given, truth = _design(scheme, np.random.default_rng(seed))
    model = reduced_form(data, 2, **options)
    idata = model.fit(draws=250, random_seed=seed, **_FIT)
    idata = model.identify(idata, **{scheme: given}, random_seed=seed)
    paths = model.impulse_responses(idata, 12, standardised=True)["structural_shock"]
    lower, upper = np.quantile(paths.values[:, :, _HORIZONS], [0.05, 0.95], axis=(0, 1))
    truth = truth[:, : lower.shape[1]]
    return np.where(truth == 0, np.nan, (lower <= truth) & (truth <= upper)).reshape(3, -1)


def coverage(samples=200):
    for options in ({}, {"shrinkage": "auto"}):
        for scheme in ("recursive", "long_run", "proxy"):
            shares = np.mean([covered(scheme, seed, **options) for seed in range(samples)], axis=0)
            row = {"Scheme": scheme, "Prior": "learned Minnesota" if options else "flat"}
            for horizon, own in zip(_HORIZONS, shares, strict=True):
                row[f"Horizon {horizon}"] = f"{np.nanmean(own):.2f} ({np.nanmin(own):.2f})"
            yield row | {"Verdict": cases.verdict(np.nanmean(shares, axis=1).min(), 0.82)}
