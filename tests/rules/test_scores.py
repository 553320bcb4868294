"""A log likelihood is the density of the variable that the user named, on its own scale."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import bsem_pymc as bs
from tests.rules.panel import QUICK, panel

DATA = panel().query("firm == 'f00' or firm > 'f05'").reset_index(drop=True)
LEFTS = {
    "y": lambda y, d: y,
    "log(y)": lambda y, d: np.log(y),
    "log(y / size)": lambda y, d: np.log(y / d["size"]),
    "I(100 * y)": lambda y, d: 100 * y,
    "I(y / size)": lambda y, d: y / d["size"],
    "sqrt(y)": lambda y, d: np.sqrt(y),
}


@pytest.mark.parametrize("left", LEFTS)
def test_the_score_is_the_slope_of_the_columns_own_distribution_function(left):
    model = bs.System(f"e: {left} ~ x", DATA)
    idata = model.fit(**QUICK).isel(draw=[0], chain=[0])
    mean, sd = model.predict(idata).values.ravel(), float(idata["posterior"]["Sigma"].item()) ** 0.5
    low, high = (stats.norm.cdf(LEFTS[left](DATA.y + h, DATA), mean, sd) for h in (-1e-5, 1e-5))
    (found,) = model.log_likelihood(idata)["log_likelihood"].data_vars.values()
    np.testing.assert_allclose(found.values.ravel(), np.log((high - low) / 2e-5), atol=1e-5)


def test_a_variable_named_in_a_system_is_scored_alone():
    model = bs.System(["y ~ x", "w ~ z"], DATA)
    idata = model.fit(**QUICK).isel(draw=[0], chain=[0])
    errors, sigma = model.residuals(idata).values[0, 0], idata["posterior"]["Sigma"].values[0, 0]
    found = model.log_likelihood(idata, variable="w")["log_likelihood"]["w"].values.ravel()
    np.testing.assert_allclose(found, stats.norm.logpdf(errors[:, 1], 0, sigma[1, 1] ** 0.5))


def test_instruments_leave_a_score_that_compares_with_a_regression_s():
    models = {
        "plain": bs.System("y ~ x + w", DATA),
        "instrumented": bs.System("y ~ x + w", DATA, endogenous="x", instruments="z"),
    }
    scores = [az.loo(m.log_likelihood(m.fit(**QUICK))).elpd for m in models.values()]
    assert abs(scores[0] - scores[1]) < 15  # With x's density too, they would be 90 apart.


@pytest.mark.parametrize(
    ("equation", "data", "named"),
    [
        ("y ~ x", DATA.iloc[1:], "row"),
        ("w ~ x", DATA, "'w'"),
        ("y ~ x", DATA.assign(y=DATA.y + 1), "'y'"),
    ],
)
def test_a_refused_comparison_says_what_differs(equation, data, named):
    first, second = (
        bs.System(*given, default_prior="weak") for given in (("y ~ x", DATA), (equation, data))
    )
    with pytest.raises(bs.ModelError, match=named):
        bs.bayes_factor(first, second)
