"""Instruments and first stages follow from all that a model has, and every call uses the same."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import bsem_pymc as bs
from tests import models
from tests.checks import assert_recovered, assert_same_summary, residuals

X_BY_Z = {"endogenous": ["x"], "instruments": ["z"]}


def fit(model):
    return model.fit(random_seed=1, progressbar=False)


def partial_f(x, included, excluded):
    included = np.column_stack(included)
    everything = np.column_stack([included, *excluded])
    less, more = ((residuals(x, on) ** 2).sum() for on in (included, everything))
    count = everything.shape[1] - included.shape[1]
    return (less - more) / count / (more / (len(x) - everything.shape[1])), count


def habits(rows):
    """Demand has its own lag and autocorrelated errors."""
    w, z, e, v = np.random.default_rng(0).standard_normal((4, rows))
    u, y, x = lfilter([1], [1, -0.8], e), np.zeros(rows), np.zeros(rows)
    for t in range(1, rows):
        x[t] = (w[t] + 0.3 * y[t - 1] + u[t] - z[t] - v[t]) / 2
        y[t] = x[t] + z[t] + v[t]
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": z})


DEMAND = "demand: y ~ x + w + lag(y) + ar(1)"


def test_under_ar_a_first_stage_has_the_equation_s_lags():
    data = habits(1500)
    model = bs.System(DEMAND, data, **X_BY_Z)
    assert_recovered(fit(model)["posterior"]["demand"], [0, -1, 1, 0.3, 0.8])
    whole = bs.System([DEMAND, "supply: y ~ x + z"], data, endogenous=["x"])
    stages = [m._spec.layout.equations[1].terms for m in (model, whole.limited("demand"))]
    assert set(stages[0]) == set(stages[1]) >= {"lag(x)", "lag(w)", "lag(y, 2)", "z"}
    assert "demand  z" in str(model)


def test_under_ar_the_strength_is_given_those_lags():
    data = habits(200)
    model, now, last = bs.System(DEMAND, data, **X_BY_Z), data[2:], data.shift()[2:]
    included = [np.ones(198), now.w, last.y, last.x, last.w, data.y.shift(2)[2:]]
    assert model.first_stage().F.item() == pytest.approx(partial_f(now.x, included, [now.z])[0])
    for end in model.anderson_rubin().to_numpy().ravel():
        statistic = partial_f(now.y - end * now.x, included, [now.z])[0]
        assert stats.f.sf(statistic, 1, 198 - 7) == pytest.approx(0.1)


def regions():
    """The control's effects differ between unequal groups, on y and on x alike."""
    rng, g = np.random.default_rng(0), np.repeat(range(4), [40, 90, 150, 300])
    z, w, u, v = rng.standard_normal((4, len(g)))
    x = 0.5 * z + 2 * (g - 1) * w + g + 0.6 * u + v
    return pd.DataFrame({"g": g, "z": z, "w": w, "x": x, "y": 0.5 * x + g * w - g + u})


def test_a_first_stage_varies_where_the_equation_does():
    data, varying = regions(), ["y[Intercept]", "y[w]"]
    model = bs.System("y ~ x + w", data, groups="g", varying=varying, **X_BY_Z)
    written = bs.System("y ~ x + w * C(g)", data, **X_BY_Z)
    np.testing.assert_allclose(model.first_stage(), written.first_stage())
    np.testing.assert_allclose(model.anderson_rubin(), written.anderson_rubin())
    for name in ("2sls", "liml"):
        np.testing.assert_allclose(*(m.estimate(name).loc["y[x]"] for m in (model, written)))
    assert_same_summary(model.summary(fit(model)).loc[["y[x]"]], written.summary(fit(written)))


def test_under_pooling_an_instrument_of_noise_is_weak():
    """It follows the groups' effects, so it seems strong if those are ignored."""
    rng, g = np.random.default_rng(0), np.arange(600) // 30
    effect, (noise, u, v) = rng.standard_normal(20)[g], rng.standard_normal((3, 600))
    data = pd.DataFrame({"g": g, "z": noise + effect, "x": 3 * effect + u + v})
    data["y"] = data.x + effect + u
    options = {"groups": "g", "varying": ["Intercept"], "pooling": "partial"}
    assert bs.System("y ~ x", data, **X_BY_Z).first_stage().F.item() > 100
    assert bs.System("y ~ x", data, **options, **X_BY_Z).first_stage().F.item() < 10


def test_kept_rows_inform_an_implied_first_stage_as_they_do_a_written_one():
    data = regions().eval("x = x + 2 * z")
    data["y"] = data.y.mask(data.x > 5)
    implied = bs.System("y ~ x", data, missing="keep", **X_BY_Z)
    written = bs.System(["y ~ x", "x ~ z"], data, missing="keep")
    assert f"used  {len(data)} of {len(data)}" in str(implied)
    assert fit(implied)["posterior"]["y"].equals(fit(written)["posterior"]["y"])
    with pytest.warns(bs.ModelWarning, match="only the .* complete rows"):
        implied.estimate("2sls")


def test_a_deflator_is_no_instrument_unless_it_is_listed():
    data = models.simulated(200).assign(p=lambda d: np.exp(d.a + d.z), cpi=lambda d: np.exp(d.z))
    model = bs.System("b ~ log(p / cpi)", data, endogenous=["p"], instruments=["u"])
    by_hand = bs.System("b ~ a", data, endogenous=["a"], instruments=["u"])
    np.testing.assert_allclose(model.estimate("2sls"), by_hand.estimate("2sls"))
    np.testing.assert_allclose(model.first_stage(), by_hand.first_stage())
    listed = bs.System("b ~ log(p / cpi)", data, endogenous=["p"], instruments=["u", "log(cpi)"])
    assert listed.first_stage()["instruments"].item() == 2
