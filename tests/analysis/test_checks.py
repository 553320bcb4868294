"""`check` finds each kind of fault, and seldom any in a right model. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IVLIML
from scipy import signal, stats

import bsem_pymc as bs
from bsem_pymc.analysis.criticism.residual_tests import kurtosis_score
from tests import models

IV = {"endogenous": ["x"], "instruments": ["z1", "z2", "z3"]}
pytestmark = pytest.mark.filterwarnings("ignore::bsem_pymc.errors.ModelWarning")


def sample(rng, rows, spoil=lambda data, e, rng: e):
    data = pd.DataFrame(rng.standard_normal((rows, 4)), columns=["z1", "z2", "z3", "w"])
    data["g"], e = np.arange(rows) // 10, rng.standard_normal(rows)
    data["x"] = data.z1 + data.z2 + data.z3 + 0.5 * e + rng.standard_normal(rows)
    return data.assign(y=0.5 * data.x + data.w + spoil(data, e, rng))


def check(data, equation="y ~ x + w", cluster=None, **options):
    model = bs.System(equation, data, **IV | options)
    idata = model.fit(draws=200, tune=100, chains=1, thin=1, random_seed=1, progressbar=False)
    return model.check(idata, cluster=cluster)


FAULTS = {
    "over-identification": (lambda d, e, rng: e + 0.5 * d.z3, "instrument"),
    "autocorrelation": (lambda d, e, rng: signal.lfilter([1], [1, -0.5], e), "ar(1)"),
    "heteroskedasticity": (lambda d, e, rng: e * np.exp(d.w / 2), "bootstrap()"),
    "heavy tails": (lambda d, e, rng: e / np.sqrt(rng.chisquare(3, len(e))), '"student"'),
    "outlying rows": (lambda d, e, rng: e + 9 * (d.index == 17), '"student"'),
    "dependence within groups": (lambda d, e, rng: e + rng.normal(size=30)[d.g], "cluster="),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_found_and_has_its_remedy(name):
    """The rows are periods. A cross-section would get no advice to add ar()."""
    spoil, remedy = FAULTS[name]
    data = sample(np.random.default_rng(0), 300, spoil)
    table = check(data.assign(t=data.index), cluster=data.g, time="t")
    row = table.set_index("check").loc[name]
    assert row.alarm
    assert remedy in row.remedy
    assert any(f"({name}, p = " in finding for finding in table.attrs["findings"])
    assert name != "outlying rows" or "17" in " ".join(table.attrs["findings"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("autocorrelation", {"equation": "y ~ x + w + ar(1)"}),
        ("heavy tails", {"errors": "student"}),
        ("dependence within groups", {"absorb": ["g"]}),
    ],
)
def test_the_remedy_clears_the_finding(name, options):
    table = check(sample(np.random.default_rng(0), 300, FAULTS[name][0]), **options)
    assert not table.set_index("check").alarm[name]


def test_over_identification_is_basmanns_f():
    data = sample(np.random.default_rng(0), 100)
    theirs = IVLIML.from_formula("y ~ 1 + w + [x ~ z1 + z2 + z3]", data).fit().basmann_f
    ours = check(data).set_index("check").loc["over-identification"]
    assert [ours.statistic, ours.p_value] == pytest.approx([theirs.stat, theirs.pval])


@pytest.mark.parametrize(("rows", "options"), [(30, {}), (200, {"absorb": ["g"]})])
def test_right_models_seldom_raise_an_alarm(rows, options):
    rng = np.random.default_rng(0)
    alarms = sum(check(sample(rng, rows), **options).alarm.any() for _ in range(120))
    assert alarms <= stats.binom.isf(0.001, 120, 0.05)


def test_grunfelds_firms_are_not_alike():
    model = bs.System("invest ~ value + capital", bs.datasets.load("grunfeld"), groups="firm")
    table = model.check(model.fit(random_seed=1, progressbar=False)).set_index("check")
    assert table.alarm[["autocorrelation", "dependence within groups"]].all()


def test_draws_of_another_model_are_refused():
    idata = models.shape("sur").fit(draws=50, progressbar=False)
    with pytest.raises(bs.ModelError, match="not from this model"):
        models.shape("instruments").check(idata)


@pytest.mark.parametrize("count", [20, 5000])
def test_the_kurtosis_score_is_scipys(count):
    x = np.random.default_rng(0).standard_t(6, count)
    assert kurtosis_score(x) == pytest.approx(stats.kurtosistest(x).statistic)
