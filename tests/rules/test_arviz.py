"""Thinned, selected and extracted draws work in every call, and ArviZ's plots on every fit."""

from functools import cache

import arviz as az
import numpy as np
import pytest

import bsem_pymc as bs
from bsem_pymc.errors import silenced
from tests.features.by_hand import FEATURES, case
from tests.features.cells import future
from tests.rules.panel import QUICK

TOUCHES = {
    "thinned": lambda idata: az.thin(idata, factor=7),
    "stepped": lambda idata: idata.sel(draw=slice(100, None, 9)),
    "one chain": lambda idata: idata.sel(chain=1),
    "one chain, kept": lambda idata: idata.sel(chain=[1]),
    "one draw": lambda idata: idata.isel(draw=3),
    "extracted": lambda idata: az.extract(idata, num_samples=50, random_seed=1),
    "a group": lambda idata: idata["posterior"],
    "transposed": lambda idata: idata["posterior"].to_dataset().transpose(..., "chain"),
}


@cache
def fit(*features):
    with silenced():
        return case(*features).model.fit(**QUICK)


@pytest.mark.parametrize("touch", TOUCHES)
def test_touched_draws_work_in_every_call(touch, tmp_path):
    each = case("ar", "uncorrelated")
    model, whole = each.model, fit("ar", "uncorrelated")
    draws = TOUCHES[touch](whole.copy())
    calls = ["summary", "check", "predict", "residuals", "reduced_form", "stability", "multipliers"]
    calls += ["impulse_responses", "variance_decomposition", "historical_decomposition"]
    with silenced():
        for name in [*calls, "log_likelihood", "posterior_predictive"]:
            getattr(model, name)(draws)
        model.forecast(draws, future(each))
        bs.table({"fit": draws})
        bs.save(tmp_path / "fit.nc", model, draws)
    found = model.evaluate(bs.load(tmp_path / "fit.nc")[1], "a[x]")
    assert np.isin(found, model.evaluate(whole, "a[x]")).all()
    np.testing.assert_array_equal(found, model.evaluate(draws, "a[x]"))


@pytest.mark.long
@pytest.mark.parametrize("feature", FEATURES)
def test_arviz_works_on_every_fit(feature):
    model, idata = case(feature).model, fit(feature).copy()
    assert len(az.summary(idata)) >= len(model.summary(idata))
    with az.rc_context({"plot.max_subplots": 200}):
        for plot in (az.plot_trace, az.plot_dist, az.plot_forest, az.plot_rank):
            assert plot(idata.sel(draw=slice(100)), backend="none").viz is not None
    model.posterior_predictive(model.log_likelihood(idata), random_seed=1)
    az.plot_ppc_dist(idata, backend="none")
    assert np.isfinite(az.loo(idata).elpd)
    assert np.isfinite(az.loo(idata, var_name="c").elpd)
    with silenced():
        assert np.isfinite(az.loo(model.log_likelihood(idata, variable="c")).elpd)
