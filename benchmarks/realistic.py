"""Designs for coverage that look like real data. They are simulated here, without the package."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.coverage import Design, intervals


def _errors(rng, rows, rho):
    first, second = rng.standard_normal((2, rows))
    return first, rho * first + np.sqrt(1 - rho**2) * second


def _persistent(shocks, rho):
    return lfilter([1], [1, -rho], shocks)


def _design(name, equations, draw, truth, is_strong=True, **options):
    return Design(name, equations, None, truth, options, is_strong, draw=draw)


def _instrumented(name, equations, draw, truth, is_strong=True, **options):
    options = {"endogenous": ["x"], "instruments": ["z"]} | options
    return _design(name, equations, draw, truth, is_strong, **options)


def var_in_levels(rng, rows=300):
    """A spread y responds to a rate x that has nearly a unit root, beside a trending price."""
    z, v, e, w = rng.standard_normal((4, rows))
    shock = 0.1 * z + 0.2 * v
    rate = _persistent(shock - 0.04, 0.999)
    spread = _persistent(0.6 * shock - 0.15 * v + 0.2 * e, 0.7)
    return pd.DataFrame({"z": z, "x": rate, "y": spread, "price": np.cumsum(0.2 + 0.2 * w)})


def quadratic_trend(rng, rows=60):
    (u, v), z, t = _errors(rng, rows, 0.6), rng.standard_normal(rows), np.arange(rows) - 30.0
    x = z + 0.1 * t + v
    return pd.DataFrame({"year": 1990 + t, "z": z, "x": x, "y": 0.5 * x + 0.01 * t**2 + u})


def nominal_price(rng, rows=120):
    """Supply and demand depend on the real price, and the price level grows sevenfold."""
    (u, v), (income, cost) = _errors(rng, rows, 0.3), rng.standard_normal((2, rows))
    level = np.cumsum(rng.normal(1.6, 1, rows))
    real = (income + cost + u - v) / 1.8
    quantity = -real + income + u
    return pd.DataFrame(
        {"q": quantity, "p": real + level, "level": level, "income": income, "cost": cost}
    )


def earnings(rng, rows=500, strength=0.8):
    """Schooling x is endogenous, beside a cubic in age."""
    (u, v), z, age = _errors(rng, rows, 0.5), rng.random(rows) < 0.5, rng.uniform(20, 65, rows)
    x = 14 - 0.03 * age + 2 * strength * z + 2 * v
    y = 0.08 * x + 0.2 * age - 0.004 * age**2 + 2.5e-5 * age**3 + 0.4 * u
    return pd.DataFrame({"age": age, "z": 1.0 * z, "x": x, "y": y})


def two_rates(rng, rows=200):
    """A short and a long rate have a correlation of about 0.97."""
    z, e = rng.standard_normal((rows, 3)), rng.standard_normal((3, rows))
    short = 3 * z[:, 0] + z[:, 2] + 1.5 * e[0]
    long = short + 0.6 * z[:, 1] + 0.6 * e[1]
    y = 2 * short - 2.5 * long + 0.5 * e[0] + 0.5 * e[1] + 0.7 * e[2]
    return pd.DataFrame(z, columns=["z1", "z2", "z3"]).assign(short=short, long=long, y=y)


def many_controls(rng, rows=200):
    """Twenty correlated controls, and an instrument whose F is about 14."""
    w = rng.standard_normal((rows, 20)) + rng.standard_normal((rows, 1))
    (u, v), z = _errors(rng, rows, 0.6), rng.standard_normal(rows)
    x = 0.27 * z + w.mean(axis=1) + v
    return pd.DataFrame(w).add_prefix("w").assign(z=z, x=x, y=x + 0.3 * w.sum(axis=1) + u)


def autocorrelated(rng, rho, rows=200):
    """x responds to y's error, of this period and so of the last, and everything trends."""
    (e, v), t = _errors(rng, rows, 0.5), np.arange(rows)
    z, w = _persistent(rng.standard_normal((2, rows)), 0.5)
    u = _persistent(e, rho)
    x = z + 0.5 * w + 0.02 * t + 0.5 * u + v
    return pd.DataFrame({"t": t, "z": z, "w": w, "x": x, "y": -x + w + 0.05 * t + u})


def lagged_demand(rng, rows=200):
    """Demand has habits and autocorrelated errors, so its lag is no instrument by itself."""
    w, z, e, v = rng.standard_normal((4, rows))
    u, y, x = _persistent(e, 0.7), np.zeros(rows), np.zeros(rows)
    for t in range(1, rows):
        x[t] = (w[t] + 0.3 * y[t - 1] + u[t] - z[t] - v[t]) / 2
        y[t] = x[t] + z[t] + v[t]
    return pd.DataFrame({"t": range(rows), "z": z, "w": w, "x": x, "y": y})


def regions(rng, sizes, spread=0.0):
    """Unequal groups. Their effects move x and z too, and x's slope has that spread about 0.5."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    effect, slope = rng.standard_normal((2, len(sizes)))[:, g]
    (u, v), (z, w) = _errors(rng, len(g), 0.6), rng.standard_normal((2, len(g)))
    x = z + (1 + g % 3) * w + effect + v
    y = (0.5 + spread * slope) * x + (g % 3) * w + 2 * effect + u
    return pd.DataFrame({"g": g, "z": z + 0.3 * effect * (not spread), "w": w, "x": x, "y": y})


def gaps(rng, rows=300):
    """y is missing where the regressor is high, which the first stage's rows make up for."""
    (u, v), z = _errors(rng, rows, 0.6), rng.standard_normal(rows)
    x = 0.8 * z + v
    return pd.DataFrame({"z": z, "x": x, "y": np.where(x > 0.5, np.nan, 0.5 * x + u)})


def designs():
    lags = {"y[lag(x)]": -0.6 * 0.999, "y[lag(y)]": 0.7}
    lags |= dict.fromkeys(["y[lag(x, 2)]", "y[lag(y, 2)]", "y[lag(price)]", "y[lag(price, 2)]"], 0)
    var = "y ~ x + lag(x, 1:2) + lag(y, 1:2) + lag(price, 1:2)"
    yield _instrumented("A VAR in levels", var, var_in_levels, {"y[x]": 0.6} | lags)
    truth = {"y[x]": 0.5, "y[year]": -0.02 * 1990, "y[I(year ** 2)]": 0.01}
    yield _instrumented(
        "A trend and its square", "y ~ x + year + I(year**2)", quadratic_trend, truth
    )
    truth = {"demand[p]": -1, "demand[level]": 1, "demand[income]": 1}
    truth |= {"supply[p]": 0.8, "supply[level]": -0.8, "supply[cost]": -1}
    market = ["demand: q ~ p + level + income", "supply: q ~ p + level + cost"]
    yield _design("A price beside the price level", market, nominal_price, truth, endogenous=["p"])
    cubic = "y ~ x + age + I(age**2) + I(age**3)"
    truth = {"y[x]": 0.08, "y[age]": 0.2, "y[I(age ** 2)]": -0.004, "y[I(age ** 3)]": 2.5e-5}
    yield _instrumented("A cubic in age", cubic, earnings, truth)
    weak = partial(earnings, strength=0.2)
    yield _instrumented("A cubic in age, F 6", cubic, weak, truth, is_strong=False)
    yield _design(
        "Two endogenous regressors that move together",
        "y ~ short + long",
        two_rates,
        {"y[short]": 2, "y[long]": -2.5},
        endogenous=["short", "long"],
        instruments=["z1", "z2", "z3"],
    )

    controls = [f"w{k}" for k in range(20)]
    equation, vague = f"y ~ x + {' + '.join(controls)}", "Normal(0, 100)"
    truth = {"y[x]": 1, "y[w0]": 0.3, "y[w19]": 0.3}
    for name, terms in (
        ("20 controls", controls),
        ("the whole equation", ["Intercept", "x", *controls]),
    ):
        priors = {f"y[{term}]": vague for term in terms}
        name = f"Vague priors on {name}, F 14"
        yield _instrumented(name, equation, many_controls, truth, False, priors=priors)

    for rho in (0.6, 0.95):
        name, draw = (
            f"Instruments with ar(1), ρ {rho}, and a trend",
            partial(autocorrelated, rho=rho),
        )
        truth = {"y[x]": -1, "y[w]": 1, "y[t]": 0.05}
        yield _instrumented(name, "y ~ x + w + t + ar(1)", draw, truth, time="t")
    truth = {"y[x]": -1, "y[w]": 1, "y[lag(y)]": 0.3, "y[ar(1)]": 0.7}
    habits = "y ~ x + w + lag(y) + ar(1)"
    yield _instrumented("Instruments with ar(1) and a lag", habits, lagged_demand, truth, time="t")

    draw, varying = partial(regions, sizes=range(6, 26)), ["y[Intercept]", "y[w]"]
    name = "Instruments, with 20 groups' intercepts and controls"
    yield _instrumented(name, "y ~ x + w", draw, {"y[x]": 0.5}, groups="g", varying=varying)
    options = {"groups": "g", "varying": [*varying, "y[x]"]}
    draw, truth = partial(regions, sizes=[50, 80, 150]), {f"y[x, {g}]": 0.5 for g in range(3)}
    name = "Instruments, with 3 groups' slopes"  # Their common Σ makes these narrower than LIML's.
    yield _instrumented(name, "y ~ x + w", draw, truth, False, **options)
    draw, truth = partial(regions, sizes=range(6, 26), spread=0.3), {"population_mean[y[x]]": 0.5}
    name, options = "Instruments, with 20 pooled slopes", options | {"pooling": "partial"}
    yield _instrumented(name, "y ~ x + w", draw, truth, False, **options)
    name = "Instruments, with kept rows"
    yield _instrumented(name, "y ~ x", gaps, {"y[x]": 0.5}, False, missing="keep")


def intervals_on_realistic_data(samples=400):
    return intervals(samples, list(designs()))
