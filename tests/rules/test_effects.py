"""``absorb=``, dummies and varying intercepts give the same estimates, predictions and checks."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import bsem_pymc as bs
from bsem_pymc.errors import silenced
from tests.rules.panel import QUICK, at_estimate, panel


def spellings(right, data, **more):
    more = {"time": "year"} | more
    with silenced():
        return [
            bs.System(f"y ~ {right}", data, groups="firm", absorb="firm", **more),
            bs.System(f"y ~ {right} + C(firm)", data, groups="firm", **more),
            bs.System(f"y ~ {right}", data, groups="firm", varying="Intercept", **more),
        ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("right", ["x + w", "x + C(year)", "x + lag(y)"])
def test_estimates_predictions_and_checks_agree(right, seed):
    found = []
    for model in spellings(right, panel(seed)):
        with silenced():
            idata = model.fit(**QUICK | {"draws": 2000})
            checks = model.check(at_estimate(model, "ols")).set_index("check")["p_value"]
        rows = model.predict(idata).squeeze("equation").transpose("row", ...).to_numpy()
        moments = np.array([rows.mean(axis=(1, 2)), rows.std(axis=(1, 2))])
        errors = np.array([array_stats.mcse(rows, method=method) for method in ("mean", "sd")])
        found.append((model.estimate("ols").loc["y[x]"], moments, errors, checks))
    for estimate, moments, errors, checks in found[1:]:
        np.testing.assert_allclose(estimate, found[0][0])
        assert (abs(moments - found[0][1]) / np.hypot(errors, found[0][2])).max() < 5
        pd.testing.assert_series_equal(checks, found[0][3], atol=1e-6)


def test_trends_by_unit_agree():
    data = panel()
    absorbed = bs.System("y ~ x + C(firm):year", data, absorb="firm")
    varying = bs.System("y ~ x + year", data, groups="firm", varying=["Intercept", "year"])
    np.testing.assert_allclose(*(m.estimate("ols").loc["y[x]"] for m in (absorbed, varying)))


def test_nested_effects_cost_no_rows():
    data = panel().assign(industry=lambda d: d.firm.str[-1].astype(int) % 3)
    both, one = (bs.System("y ~ x", data, absorb=a) for a in (["firm", "industry"], "firm"))
    np.testing.assert_allclose(both.estimate("ols"), one.estimate("ols"))


def test_effects_that_groups_share_agree_with_dummies():
    data, own = panel(), {"groups": "firm", "varying": ["Intercept", "x"]}
    absorbed = bs.System("y ~ x + w", data, absorb="year", **own)
    dummies = bs.System("y ~ x + w + C(year)", data, **own)
    np.testing.assert_allclose(*(m.estimate("ols").loc["y[w]"] for m in (absorbed, dummies)))


def test_a_new_row_that_joins_disconnected_effects_is_refused():
    data = panel().query("(firm < 'f06') == (year < 2005)")
    model = bs.System("y ~ x", data, absorb=["firm", "year"])
    with pytest.raises(bs.ModelError, match="f00"):
        model.predict(model.fit(**QUICK), pd.DataFrame({"firm": ["f00"], "year": 2008, "x": 0.0}))
