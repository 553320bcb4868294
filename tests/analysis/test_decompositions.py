"""Responses to shocks and the two decompositions, against statsmodels and against the data."""

import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import bsem_pymc as bs
from bsem_pymc.samplers.drivers.result import label_draws
from tests import models

US = bs.datasets.load("us_macro").eval("inflation = 400 * log(cpi / cpi.shift())")[1:]
NAMES = ["inflation", "unemployment", "tbill"]


def fit(model):
    return model.fit(draws=1000, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def recursive():
    """The model, its least squares estimate as one draw, and statsmodels' fit."""
    lags = " + ".join(f"lag({name}, 1:4)" for name in NAMES)
    equations = [f"{name} ~ {' + '.join([*NAMES[:i], lags])}" for i, name in enumerate(NAMES)]
    model = bs.System(equations, US, time="quarter", correlated=False)
    values, layout = model.estimate("ols")["estimate"].to_numpy(), model._spec.layout
    errors = layout.matrix() @ model._spec.matrix(values)
    sigma = np.diag((errors**2).sum(axis=0) / (len(errors) - 13))
    draw = label_draws(model._names, values[None, None], [], sigma[None, None, None])
    return model, xr.DataTree.from_dict({"posterior": draw}), VAR(US[NAMES].to_numpy()).fit(4)


def test_responses_are_statsmodels_orthogonalised_ones(recursive):
    model, estimate, theirs = recursive
    for cumulative, expected in ((False, "orth_irfs"), (True, "orth_cum_effects")):
        ours = model.impulse_responses(estimate, 12, standardised=True, cumulative=cumulative)
        expected = getattr(theirs.irf(12), expected).mT
        np.testing.assert_allclose(ours["structural_shock"][0, 0], expected, atol=1e-9)
        assert list(ours["horizon"]) == list(range(13))


def test_variance_shares_are_statsmodels(recursive):
    model, estimate, theirs = recursive
    ours = model.variance_decomposition(estimate, 11)[0, 0].transpose("endogenous", "horizon", ...)
    np.testing.assert_allclose(ours, theirs.fevd(12).decomp, atol=1e-9)


def test_a_contribution_is_the_shocks_so_far_times_their_responses(recursive):
    model, estimate, _ = recursive
    shocks = model.residuals(estimate).values[0, 0, :20]
    responses = model.impulse_responses(estimate, 19)["structural_shock"].values[0, 0]
    ours = model.historical_decomposition(estimate).values[0, 0, 19, :3]
    np.testing.assert_allclose(ours, (shocks[::-1, :, None] * responses).sum(axis=0), atol=1e-9)


@pytest.mark.filterwarnings(models.SHORT, "ignore:Dropped")
@pytest.mark.parametrize(
    ("equations", "options"),
    [
        ("a ~ lag(total) + x \n b ~ a + lag(b) \n total = a + b + v", {"weights": "w"}),
        ("diff(a) ~ x + ar(1) \n b ~ diff(a) + lag(b)", {"errors": "student"}),
        ("a ~ lag(b) \n b ~ a + lag(b)", {"varying": ["lag(b)"], "covariance": "by_group"}),
        ("a ~ lag(b) \n b ~ a + lag(b)", {"absorb": ["g"]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The sample has a gap")
def test_the_parts_add_up_in_every_draw(equations, options):
    data = models.with_gaps().eval("total = a + b + v").drop(index=30)
    model = bs.System(equations, data, groups="g", time="t", correlated=False, **options)
    idata, layout = fit(model), model._spec.written.layout
    shares = model.variance_decomposition(idata, 6)
    np.testing.assert_allclose(shares.sum("shock"), 1)
    assert shares.min() >= 0
    total = model.historical_decomposition(idata).sum("shock")
    actual = layout.matrix()[:, list(layout.endogenous[: len(layout.variables)])]
    np.testing.assert_allclose(total, np.broadcast_to(actual, total.shape), atol=1e-7)


def test_each_has_a_plot():
    model = models.labour_market()
    idata = fit(model)
    responses = model.impulse_responses(idata, 8, standardised=True, cumulative=True)
    figure = bs.plots.impulse_responses(responses)
    assert "Cumulated responses to shocks of one standard deviation" in figure.get_suptitle()
    assert len(bs.plots.variance_decomposition(model.variance_decomposition(idata)).axes) == 4
    assert len(bs.plots.historical_decomposition(model.historical_decomposition(idata)).axes) == 2


def test_correlated_errors_have_no_decomposition(klein):
    model, idata = klein
    for call in (model.variance_decomposition, model.historical_decomposition):
        with pytest.raises(bs.ModelError, match="not defined with correlated errors"):
            call(idata)
