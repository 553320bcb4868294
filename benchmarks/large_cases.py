"""Large systems and large tables, all simulated."""

import numpy as np
import pandas as pd


def _errors(rng, rows, size):
    return 0.6 * rng.standard_normal((rows, 1)) + 0.8 * rng.standard_normal((rows, size))


def ring(size, rows=400):
    """Each variable depends on the next, and on three exogenous variables of its own."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, size, 3))
    gamma = np.eye(size) - 0.4 * np.roll(np.eye(size), 1, axis=0)
    y = (1 + x.sum(axis=2) + _errors(rng, rows, size)) @ np.linalg.inv(gamma)
    names = [f"y{g}" for g in range(size)] + [f"x{g}_{k}" for g in range(size) for k in range(3)]
    lines = [f"y{g} ~ y{(g + 1) % size} + x{g}_0 + x{g}_1 + x{g}_2" for g in range(size)]
    return lines, pd.DataFrame(np.hstack([y, x.reshape(rows, -1)]), columns=names)


def macro(size=30, identities=100, rows=200):
    """Each equation has a total of three variables, its own lag, and an exogenous variable.

    Each total adds two of the equations' variables to the total before it, in runs of five.
    """
    rng, count = np.random.default_rng(0), size + identities
    now, lines = np.zeros((count, count)), []
    for g in range(size):
        total = int(rng.integers(identities))
        now[g, size + total] = 0.3
        lines.append(f"y{g} ~ s{total} + lag(y{g}) + x{g}")
    for i in range(identities):
        parts = [*rng.choice(size, 2, replace=False), *[size + i - 1] * bool(i % 5)]
        now[size + i, parts] = [0.3, 0.3, 0.4][: len(parts)]
        terms = [
            f"{now[size + i, j]} * {'ys'[int(j >= size)]}{j - size * (j >= size)}" for j in parts
        ]
        lines.append(f"s{i} = {' + '.join(terms)}")
    x, y = rng.standard_normal((rows + 1, size)), np.zeros((rows + 1, count))
    inverse = np.linalg.inv(np.eye(count) - now)[:, :size]
    for t in range(rows + 1):
        y[t] = inverse @ (0.4 * y[t - 1, :size] + x[t] + rng.standard_normal(size))
    names = [f"{v}{i}" for v, n in (("y", size), ("s", identities), ("x", size)) for i in range(n)]
    return lines, pd.DataFrame(np.hstack([y, x]), columns=names)


def panel(units=100_000, periods=10):
    """x is endogenous in y's equation, with the instrument z. Units and periods have effects."""
    rng, rows = np.random.default_rng(0), units * periods
    unit, period = np.divmod(np.arange(rows), periods)
    effect = rng.standard_normal(units)[unit] + rng.standard_normal(periods)[period]
    z, w, e, v = rng.standard_normal((4, rows))
    x = z + effect + 0.6 * e + v
    columns = {"unit": unit, "period": period, "z": z, "w": w, "x": x}
    return pd.DataFrame(columns | {"y": 0.5 * x - w + effect + e})


def census(rows=329_509):
    """As Angrist and Krueger's: quarter, year and state of birth. Instruments are weak."""
    rng = np.random.default_rng(0)
    quarter, year, state = (rng.integers(count, size=rows) for count in (4, 10, 51))
    e, v = rng.standard_normal((2, rows))
    education = 12 + 0.05 * (quarter + year) + rng.normal(0, 0.7, 51)[state] + 3.2 * v
    education = (education + rng.normal(0, 0.1, (4, 51))[quarter, state]).round().clip(0, 20)
    return pd.DataFrame(
        {
            "lwage": 5 + 0.1 * education + rng.normal(0, 0.1, 51)[state] + 0.62 * e - 0.1 * v,
            "education": education,
            "qob": [f"Q{q + 1}" for q in quarter],
            "yob": 1930 + year,
            "sob": [f"S{s:02}" for s in state],
        }
    )


def labour_market(rows=186, lags=8):
    """Baumeister and Hamilton's model and priors, as equations, data and other arguments."""
    shocks = np.random.default_rng(0).standard_normal((rows, 2)) * [0.5, 0.45]
    y = np.zeros((rows, 2))
    for t in range(1, rows):
        y[t] = np.linalg.solve([[1, 0.43], [1, -0.4]], shocks[t] + 0.8 * y[t - 1, 0])
    right = f"n ~ w + lag(n, 1:{lags}) + lag(w, 1:{lags})"
    options = {
        "endogenous": ["w"],
        "correlated": False,
        "shrinkage": 0.2,
        "priors": {"demand[w]": "StudentT(3, -0.6, 0.6)", "supply[w]": "StudentT(3, 0.6, 0.6)"},
        "restrictions": ["demand[w] < 0", "supply[w] > 0"],
    }
    return [f"demand: {right}", f"supply: {right}"], pd.DataFrame(y, columns=["n", "w"]), options
