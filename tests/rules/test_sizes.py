"""Any size that would not fit is refused, with the size and the limit."""

import resource
import sys

import psutil
import pytest

import bsem_pymc as bs
from bsem_pymc.limits import free_memory
from tests.rules.panel import QUICK, panel

DATA = panel().query("firm == 'f00' or firm == 'f03'")
MODEL = bs.System("y ~ lag(y) + ar(1)", DATA, groups="firm", time="year", default_prior="weak")
PLAIN = bs.System("y ~ x", DATA, default_prior="weak")
TRUTH = {"y[Intercept]": 0, "y[x]": 1, "Sigma": 1}
COUNTS = {
    "draws": lambda n, idata: PLAIN.fit(draws=n),
    "chains": lambda n, idata: PLAIN.fit(chains=n),
    "tune": lambda n, idata: PLAIN.fit("gibbs", tune=n),
    "thin": lambda n, idata: PLAIN.fit("gibbs", thin=n),
    "latent chain": lambda n, idata: MODEL.fit(draws=n),
    "metropolis": lambda n, idata: PLAIN.fit("metropolis", draws=n),
    "importance": lambda n, idata: PLAIN.fit("importance", draws=n),
    "nuts": lambda n, idata: PLAIN.fit("nuts", draws=n),
    "two steps": lambda n, idata: bs.TwoStep("y ~ x", DATA, endogenous="x", instruments="z").fit(
        draws=n
    ),
    "bootstrap": lambda n, idata: PLAIN.bootstrap(draws=n),
    "prior": lambda n, idata: PLAIN.prior_predictive(n),
    "evidence": lambda n, idata: PLAIN.log_marginal_likelihood(draws=n),
    "comparison": lambda n, idata: bs.compare_samplers(PLAIN, draws=n),
    "multipliers": lambda n, idata: MODEL.multipliers(idata, n),
    "responses": lambda n, idata: MODEL.impulse_responses(idata, n),
    "baseline": lambda n, idata: MODEL.impulse_responses(idata, 1, baseline=n),
    "shares": lambda n, idata: MODEL.variance_decomposition(idata, n),
    "forecast": lambda n, idata: MODEL.forecast(idata, n),
    "digits": lambda n, idata: bs.table({"fit": idata}, digits=n),
    "replications": lambda n, idata: bs.run_study(PLAIN, TRUTH, n),
    "lag": lambda n, idata: bs.System(f"y ~ lag(y, {n})", DATA),
    "ar": lambda n, idata: bs.System(f"y ~ x + ar({n})", DATA),
    "haavelmo": lambda n, idata: bs.papers.haavelmo.simulate(n=n),
}


@pytest.fixture(scope="module")
def idata():
    return MODEL.fit(**QUICK)


@pytest.mark.parametrize("count", [10**11, 10**15])
@pytest.mark.parametrize("name", COUNTS)
def test_a_huge_count_is_refused(name, count, idata):
    with pytest.raises(bs.ModelError, match=r"the limit is|GB is free"):
        COUNTS[name](count, idata)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces it.")
def test_a_limit_set_by_ulimit_counts():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        assert 0.9e9 < free_memory() < 1.1e9
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
