"""Models of the width that people bring, as equations, simulated data and other arguments."""

from itertools import combinations

import numpy as np
import pandas as pd


def instrumented_panel(units=150, periods=6):
    rng, rows = np.random.default_rng(0), units * periods
    z, q, w, e, v = rng.standard_normal((5, rows))
    unit, period = np.divmod(np.arange(rows), periods)
    x = 0.6 * z + 0.4 * q + 0.3 * w + 0.6 * e + v
    data = pd.DataFrame({"unit": unit, "period": period, "z": z, "q": q, "w": w, "x": x})
    return "y ~ x + w", data.assign(y=0.5 * x - w + e), {"endogenous": "x", "instruments": "z + q"}


def minnesota(size=16, lags=4, rows=220, *, recursive=False):
    """Persistent series with trends, whose shocks have three common factors."""
    rng, count = np.random.default_rng(0), rows + lags
    shocks = rng.standard_normal((count, 3)) @ rng.normal(0, 0.5, (3, size))
    shocks += rng.standard_normal((count, size))
    first = np.diag(rng.uniform(0.85, 0.97, size)) + rng.normal(0, 0.01, (size, size))
    y = np.zeros((count, size))
    for t in range(1, count):
        y[t] = y[t - 1] @ first + shocks[t]
    y += 400 + np.outer(np.arange(count), rng.uniform(0, 0.6, size))
    names = [f"y{j}" for j in range(size)]
    past = [f"lag({name}, 1:{lags})" for name in names]
    lines = [
        f"{name} ~ {' + '.join(names[: j * recursive] + past)}" for j, name in enumerate(names)
    ]
    return lines, pd.DataFrame(y, columns=names), {"shrinkage": 0.2, "correlated": not recursive}


def macro_in_levels(size=20, rows=260):
    """Each part of spending adjusts slowly to total spending, and to a price of its own."""
    rng, count = np.random.default_rng(0), rows + 52
    shares, speeds = rng.dirichlet(np.full(size, 3.0)) * 0.8, rng.uniform(0.04, 0.15, size)
    prices = rng.normal(0, 0.02, (count, size)).cumsum(axis=0)
    public = 200 * np.exp(rng.normal(0.006, 0.015, count).cumsum())
    shocks = 0.003 * rng.standard_normal((count, 1)) + 0.008 * rng.standard_normal((count, size))
    rho, errors, logs = 0.5 * (np.arange(size) % 2), np.zeros(size), [np.log(1000 * shares)]
    for t in range(1, count):
        errors, now = rho * errors + shocks[t], logs[-1]
        for _ in range(20):
            wanted = np.log(shares * (np.exp(now).sum() + public[t])) - 0.5 * prices[t]
            now = logs[-1] + speeds * (wanted - logs[-1]) + errors
        logs.append(now)
    names = [f"c{g}" for g in range(size)]
    data = pd.DataFrame(np.exp(logs), columns=names)
    data = data.assign(gdp=data.sum(axis=1) + public, public=public)
    data = data.join(pd.DataFrame(np.exp(prices), columns=[f"p{g}" for g in range(size)]))
    lines = [
        f"{name}: log({name}) ~ log(gdp) + lag(log({name})) + log(p{g}){' + ar(1)' * (g % 2)}"
        for g, name in enumerate(names)
    ]
    return [*lines, f"gdp = {' + '.join(names)} + public"], data.iloc[50:], {}


def demand_system(goods=12, households=20_000):
    """Almost ideal demand with homogeneity and symmetry. The last share is left out."""
    rng, size = np.random.default_rng(0), goods - 1
    prices = rng.normal(0, 0.15, (households, size)) + rng.normal(0, 0.1, (households, 1))
    spending, people = rng.normal(0, 0.5, households), rng.integers(1, 6, households)
    slopes = rng.normal(0, 0.005, (size, size))
    errors = rng.normal(0, 0.02, (households, goods))
    shares = (
        1 / goods + prices @ (slopes + slopes.T) + np.outer(spending, rng.normal(0, 0.01, size))
    )
    shares += (errors - errors.mean(axis=1, keepdims=True))[:, :size]
    names = [f"{letter}{g}" for letter in "sp" for g in range(size)]
    data = pd.DataFrame(np.hstack([shares, prices]), columns=names)
    lines = [f"{name} ~ {' + '.join(names[size:])} + spending + people" for name in names[:size]]
    symmetry = [f"s{a}[p{b}] = s{b}[p{a}]" for a, b in combinations(range(size), 2)]
    return lines, data.assign(spending=spending, people=people), {"restrictions": symmetry}


def large_var():
    """The size of Giannone, Lenza and Primiceri's (2015) largest."""
    return minnesota(20, 4, 240)
