"""The Bayesian bootstrap against robust standard errors. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IV3SLS

import bsem_pymc as bs
from tests import models
from tests.checks import assert_moments

IV = {"endogenous": ["x"], "instruments": ["z"]}


def clustered(clusters=200, size=15):
    rng, unit = np.random.default_rng(0), np.arange(clusters * size) // size
    z, w, e, v = rng.standard_normal((4, len(unit))) + rng.standard_normal((4, clusters))[:, unit]
    x = z + 0.6 * e + 0.5 * v
    return pd.DataFrame({"unit": unit, "z": z, "w": w, "x": x, "y": 0.5 * x - w + e})


DATA = clustered()


def test_a_mean_has_rubins_moments():
    y = DATA.y[::60]
    idata = bs.System("y ~ 1", y.to_frame()).bootstrap(random_seed=1)
    sd = np.sqrt(y.var(ddof=0) / (len(y) + 1))
    assert_moments(idata["posterior"]["y"][..., 0], f"{y.mean():.5f} ({sd:.5f})")


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ 1 + w + x", {}), ("y ~ 1 + w + [x ~ z]", IV)]
)
@pytest.mark.parametrize("cluster", [DATA.unit, None])
def test_the_spread_is_that_of_linearmodels(formula, options, cluster):
    kind = {"cov_type": "robust"} if cluster is None else {"cov_type": "clustered"}
    kind |= {} if cluster is None else {"clusters": cluster}
    theirs = IV2SLS.from_formula(formula, DATA).fit(**kind)
    model = bs.System("y ~ w + x", DATA, **options)
    ours = model.summary(model.bootstrap(cluster, random_seed=1))[:3]
    np.testing.assert_allclose(ours["sd"], theirs.std_errors, rtol=0.15)
    assert (abs(ours["mean"] - theirs.params.values) < 0.2 * ours["sd"]).all()


def test_a_whole_system_has_the_spread_of_clustered_3sls():
    data = DATA.assign(q=DATA.y.shift(15, fill_value=0) + DATA.y / 2)
    formulas = {"y": "y ~ 1 + w + [x ~ z]", "q": "q ~ 1 + [y ~ z + w]", "x": "x ~ 1 + z + w"}
    theirs = IV3SLS.from_formula(formulas, data)
    theirs = theirs.fit(cov_type="clustered", clusters=data[["unit"]])
    model = bs.System("y ~ w + x \n q ~ y \n x ~ z + w", data)
    ours = model.summary(model.bootstrap(data.unit, random_seed=1))[:8]
    np.testing.assert_allclose(ours["sd"], theirs.std_errors, rtol=0.15)


def test_absorbed_effects_with_their_own_column_as_cluster():
    data = models.panel(200, 5)
    theirs = IV2SLS.from_formula("y ~ 1 + w + C(unit) + [x ~ z]", data)
    theirs = theirs.fit(cov_type="clustered", clusters=data.unit).std_errors[["w", "x"]]
    model = bs.System("y ~ w + x", data, absorb=["unit"], **IV)
    ours = model.summary(model.bootstrap("unit", random_seed=1))[:2]
    np.testing.assert_allclose(ours["sd"], theirs, rtol=0.15)


def test_cluster_values_follow_the_rows_as_given():
    data = DATA.assign(t=range(len(DATA)))
    shuffled = data.sample(frac=1, random_state=0)
    first, second = (
        bs.System("y ~ w", table, time="t").bootstrap(table.unit.to_numpy(), random_seed=1)
        for table in (data, shuffled)
    )
    np.testing.assert_allclose(first["posterior"]["y"], second["posterior"]["y"])


def test_priors_and_restrictions_reweight_the_draws():
    def slope(**options):
        idata = bs.System("y ~ w", DATA, **options).bootstrap(DATA.unit, random_seed=len(options))
        return idata["posterior"]["y"].values[..., 1]

    free = slope().ravel()
    centre, sd = free.mean(), free.std()
    weights = np.exp(-(((free - centre) / sd) ** 2) / 2) * (free > centre)
    mean = np.average(free, weights=weights)
    both = slope(priors={"y[w]": f"Normal({centre}, {sd})"}, restrictions=[f"y[w] > {centre}"])
    assert both.min() > centre
    assert_moments(both, f"{mean:.5f}", their_ess=weights.sum() ** 2 / (weights**2).sum())
    tied = bs.System("y ~ w + z", DATA, restrictions=["y[w] + y[z] = 0"]).bootstrap(draws=50)
    np.testing.assert_allclose(tied["posterior"]["y"][..., 1:].sum(axis=-1), 0, atol=1e-12)


def test_it_says_when_it_cannot_be_trusted():
    with pytest.warns(bs.ModelWarning, match="few clusters or rows that inform it: 8"):
        bs.System("y ~ w", DATA).bootstrap(DATA.unit % 8, draws=50)
    weak = bs.System("y ~ x", DATA.assign(z=np.sin(np.arange(len(DATA)))), **IV)
    with pytest.warns(bs.ModelWarning, match="instruments are weak.*prefer fit"):
        weak.bootstrap(draws=50)


@pytest.mark.parametrize(
    ("cluster", "words"),
    [
        ("unit", r"cluster=data\['unit'\]"),
        (DATA.unit[:5], "3,000 rows"),
        (DATA.unit.mask(DATA.index == 7), "no value for"),
        (0 * DATA.unit, "two clusters"),
    ],
)
def test_refusals(cluster, words):
    with pytest.raises(bs.ModelError, match=words):
        bs.System("y ~ w", DATA).bootstrap(cluster)
