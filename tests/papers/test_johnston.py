"""Kloek and van Dijk's integration against quadrature, the engine and NUTS."""

import numpy as np
import pytest

import bsem_pymc as bs
from bsem_pymc.papers import johnston
from bsem_pymc.papers._tables import only, sample_steps
from bsem_pymc.papers.johnston.integration import from_statistics
from tests.checks import ERRORS, assert_agree, assert_agrees_with_nuts, assert_moments, relabel
from tests.expected import JOHNSTON


@pytest.mark.parametrize("proposal", ["prior", "student", "cauchy"])
@pytest.mark.parametrize("prior", JOHNSTON)
def test_kloek_and_van_dijks_integration(prior, proposal):
    moments = (
        johnston.integrate(prior, proposal, random_seed=1)
        .moments()
        .loc[["beta1", "beta2", "gamma2", "STM"]]
    )
    for (mean, sd, nse), expected in zip(moments.to_numpy(), JOHNSTON[prior], strict=True):
        exact_mean, exact_sd = (float(text.strip("()")) for text in expected.split())
        assert abs(mean - exact_mean) < ERRORS * nse + 5e-4 * (exact_mean > 1) + 5e-5
        assert (
            abs(sd - exact_sd) < 2 * ERRORS * nse
        )  # An sd's error is under twice a mean's, up to kurtosis 17.


def test_bounded_ltm_marginal_density_and_accuracy_formulas():
    run = johnston.integrate(stm_max=10, ltm_max=6.25, random_seed=1)
    mean, _, nse = run.moments().loc["LTM"]
    assert abs(mean - 1.934) < ERRORS * nse + 5e-4
    assert run.density("LTM", np.linspace(1, 6.25, 22)).sum() * 0.25 == pytest.approx(1)
    passed = (1 - run.rejected_share) * len(run.draws)
    assert run.accuracy().loc["LTM", "ratio"] == pytest.approx(passed * (nse / mean) ** 2)
    assert run.running().loc["LTM"].iloc[-1] == mean


STRUCTURAL = ["beta1", "beta2", "gamma2"]


def test_the_step_obeys_both_bounds_and_agrees_with_the_engine():
    bounds = {"stm_max": 2.5, "ltm_max": 2.8}
    with johnston.build_model("normal", **bounds):
        idata = sample_steps(johnston.steps("student"), draws=4000, tune=50, random_seed=1)
    assert idata["posterior"]["STM"].max() < 2.5 < idata["posterior"]["LTM"].max() < 2.8
    model = johnston.system("normal", **bounds)
    columns = model._names.table(model.fit(random_seed=1)["posterior"])
    ours = dict(zip(STRUCTURAL, map(columns.get, ["C[Y]", "I[Y]", "I[lag(I)]"]), strict=True))
    assert_agree(None, {"system": relabel(**ours), "step": only(idata, STRUCTURAL)})
    mean, _, nse = from_statistics(idata).moments().loc["beta1"]
    assert_moments(columns["C[Y]"], f"{mean:.6f}", their_ess=(columns["C[Y]"].std() / nse) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "proposal", "collapsed"),
    [("uniform", "cauchy", False), ("normal", "prior", True), ("beta", "student", False)],
)
def test_the_step_agrees_with_nuts_and_quadrature(prior, proposal, collapsed):
    with johnston.build_model(prior, collapsed=collapsed) as model:
        idata = sample_steps(johnston.steps(proposal), draws=20_000, tune=50, random_seed=1)
    for name, expected in zip([*STRUCTURAL, "STM"], JOHNSTON[prior], strict=True):
        assert_moments(idata["posterior"][name], expected)
    names = STRUCTURAL if collapsed else [*STRUCTURAL, "alpha", "Sigma"]
    assert_agrees_with_nuts(model, {"step": idata}, names, 8000)


def test_their_scale_gives_table_3_s_share_of_rejected_draws():
    run = johnston.integrate(scale=1.5, stm_max=10, ltm_max=6.25, random_seed=1)
    assert run.k == 1.5
    assert 0.72 < run.rejected_share / (1 - run.rejected_share) < 0.86  # They print 0.82.
    assert bs.plots.weights(run).axes
    with pytest.raises(bs.ModelError, match="second stage"):
        johnston.integrate(proposal="prior", scale=1.5)
