"""Each document's steps against its model, on so few rows that one degree of freedom shows."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

import bsem_pymc as bs
from bsem_pymc.papers import equivalence_scales as eles
from bsem_pymc.papers import haavelmo, inflation, johnston, klein_bootstrap, sur, translog
from tests.checks import residuals


def few_years():
    data = pd.DataFrame(
        {"consumption": [3.0, 1, 4, 1, 5, 3], "investment": [-2.0, 2, -3, 0, -3, 1]}
    )
    return haavelmo.build_model(data.eval("income = consumption + investment"))


def blocked():
    alpha, beta, sigma2 = haavelmo.steps("blocked")
    return [[alpha, beta], sigma2]


def short_series():
    """Stationarity binds, and the errors are small enough for σ²'s prior to matter."""
    series = np.random.default_rng(1).standard_normal(12).cumsum() / 4 + np.arange(12) / 4
    return inflation.build_model(series, lags=2, prior_variance=0.25)


def few_households(collapsed):
    data = eles.simulate(random_seed=1)[0].query("type in ['(1,2)', '(1,3)']").iloc[94:114]
    data["income"] -= data.income.mean() - data.income.std() / 2
    system = eles.system(data, ["food", "fuel"], income="income", household="type")
    return eles.build_model(system, collapsed=collapsed)


def few_farms(collapsed):
    data = translog.simulate(random_seed=1)[0].iloc[4:22]
    data["s_other"] += data.pop("s_livestock")
    names = [[f"{kind}_{name}" for name in ("land", "capital", "other")] for kind in "ps"]
    options = {"cost": "cost", "output": "output", "periods": "year", "weights": "firms"}
    return translog.build_model(translog.Translog(data, *names, **options), collapsed=collapsed)


CASES = {
    "haavelmo": (few_years, haavelmo.steps),
    "haavelmo, rejection": (few_years, lambda: haavelmo.steps("rejection", max_tries=200)[:1]),
    "haavelmo, blocked": (few_years, blocked),
    "table": (inflation.table_model, inflation.table_steps),
    "inflation": (short_series, inflation.steps),
    "johnston": (johnston.build_model, johnston.steps),
    "johnston, beta": (
        lambda: johnston.build_model("beta", collapsed=True),
        lambda: johnston.steps("student"),
    ),
    "sur": (sur.build_model, sur.steps),
    "sur, collapsed": (lambda: sur.build_model(collapsed=True), sur.steps),
    "scales": (lambda: few_households(False), eles.steps),
    "scales, collapsed": (lambda: few_households(True), eles.steps),
    "translog": (lambda: few_farms(False), translog.steps),
    "translog, collapsed": (lambda: few_farms(True), translog.steps),
    "klein": (klein_bootstrap.build_model, lambda: klein_bootstrap.steps("direct")),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_each_exact_step_leaves_its_posterior_as_it_is(name):
    build, steps = CASES[name]
    with build():
        draws = 30_000 if name == "haavelmo" else 6000  # One power of the Jacobian does little.
        found = bs.check_steps(steps(), draws=draws, random_seed=1)
    assert set(found["verdict"]) == {"agrees"}, found.to_string()


def test_the_bootstrap_follows_its_nine_steps():
    """It is not exact, so one draw is worked through with the same resampled rows."""
    with klein_bootstrap.build_model():
        (step,) = klein_bootstrap.steps()
    step.rng, rng = np.random.default_rng(1), np.random.default_rng(1)
    y, Y, X, X1 = (step.data[name] for name in ("y1", "Y1", "X", "X1"))
    V = residuals(Y, X)
    drawn = V[rng.integers(21, size=21)]
    S, S_star = V.T @ V, residuals(drawn, X).T @ residuals(drawn, X)
    drawn = drawn @ np.linalg.solve(sqrtm(S), sqrtm(S @ np.linalg.solve(S_star, S)))
    Pi = np.linalg.lstsq(X, Y - drawn)[0]
    y, Z = residuals(y, Y - X @ Pi), residuals(np.hstack([X1, Y]), Y - X @ Pi)
    drawn = residuals(y, Z)[rng.integers(21, size=21)]
    drawn *= np.linalg.norm(residuals(y, Z)) / np.linalg.norm(residuals(drawn, Z))
    values = step.draw()[0]
    np.testing.assert_allclose(values["Pi"], Pi)
    np.testing.assert_allclose(values["delta"], np.linalg.lstsq(Z, y - drawn)[0])
