"""Restrictions, fixed values and pooling count in every call."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.errors import silenced
from tests.rules.panel import QUICK, at_estimate, panel

DATA = panel()
IV = {"endogenous": "x", "instruments": "z"}


@pytest.mark.parametrize(
    ("restriction", "substituted", "listed"),
    [
        ("y[w] = 0", "y ~ x + year", "z + w"),
        ("y[w] = -1", "y ~ x + year + offset(-w)", "z + w"),
        ("y[w] = y[year]", "y ~ x + I(w + year)", "z + w"),
    ],
)
def test_an_equality_counts_as_if_it_were_substituted(restriction, substituted, listed):
    with silenced():
        first = bs.System("y ~ x + w + year", DATA, restrictions=restriction, **IV)
        second = bs.System(substituted, DATA, endogenous="x", instruments=listed)
        np.testing.assert_allclose(first.first_stage(), second.first_stage())
        np.testing.assert_allclose(first.anderson_rubin(), second.anderson_rubin())
        found = [m.check(at_estimate(m, "2sls")).query("equation == 'y'") for m in (first, second)]
    a, b = (each.set_index("check")["p_value"] for each in found)
    pd.testing.assert_series_equal(a, b, atol=1e-6)


def test_simulate_takes_fixed_values_and_refuses_others():
    model = bs.System("y ~ x", DATA, errors="student", restrictions=["nu = 5", "y[x] = 2"])
    truth = {"y[Intercept]": 0, "Sigma": 1}
    given = model.simulate(truth | {"nu": 5, "y[x]": 2}, random_seed=1)
    pd.testing.assert_frame_equal(model.simulate(truth, random_seed=1), given)
    with pytest.raises(bs.ModelError, match="restrictions make it 5"):
        model.simulate(truth | {"nu": 9})


def test_the_table_of_a_pooled_fit_is_that_of_its_summary():
    model = bs.System("y ~ x", DATA, groups="firm", varying=["Intercept", "x"], pooling="partial")
    idata = model.fit(**QUICK | {"draws": 2500})
    assert bs.table({"fit": idata}) == bs.table({"fit": model.summary(idata)})


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_test_of_equalities_is_the_f_test_in_a_flat_regression(count):
    data = DATA.iloc[:20].assign(y=np.random.default_rng(count).normal(size=20))
    x = np.column_stack([data[["x", "w", "z"]], np.ones(20)])
    free, held = (np.linalg.lstsq(x[:, k:], data.y)[1][0] for k in (0, count))
    expected = stats.f.sf((held / free - 1) * 16 / count, count, 16)
    model = bs.System("y ~ x + w + z", data)
    equalities = ["y[x] = 0", "y[w] = 0", "y[z] = y[x]"][:count]
    found = model.test(model.fit(draws=10_000, random_seed=1), equalities)
    assert len(found) == count + 1
    assert found["p_value"].iloc[-1] == pytest.approx(expected, abs=0.02)
