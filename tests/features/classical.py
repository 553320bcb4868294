"""Checks of the classical calls: regressions by hand, with dummies for any fixed effects."""

import numpy as np
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.features.calls import Call
from tests.checks import ERRORS, residuals
from tests.features.by_hand import FIRMS, LEFTS, lag, term


class Regression:
    """One equation's weighted rows. Under ar(), they are quasi-differenced at the given ρ."""

    def __init__(self, each, left, rows, p=None):
        y, self.rows, self.root = each.y, rows, np.sqrt(each.y["w"][0, rows])[:, None]
        self.dummies = [0 * y["x"] + (np.arange(4) == h)[:, None] for h in range(len(FIRMS))]
        self.dummies *= "absorb" in each.features
        self.lags = {
            k: [lag(term(n, y), j) for n in (k, *each.right[k])] for k, j in each.ar.items()
        }
        names = {name for terms in each.right.values() for name in terms}
        exogenous = [term(name, y) for name in sorted(names - {"a", "b", "s", "log(s)"})]
        exogenous += [y["g"], *(x for lags in self.lags.values() for x in lags)]
        self.instruments = self.columns(exogenous + self.dummies)
        self.sides = self.columns([term(name, y) for name in (left, *each.right[left])])
        self.past = self.columns(self.lags[left]) if left in each.ar else 0 * self.sides
        if p is not None:
            weights = np.append(1, [-p[f"{left}[{name}]"][0] for name in each.right[left]])
            filtered = self.sides - p.get(f"{left}[ar({each.ar.get(left)})]", 0.0) * self.past
            x = np.column_stack([filtered[:, 1:], self.past @ weights][: 1 + (left in each.ar)])
            self.x, self.e = self.within(x), self.within(filtered @ weights)

    def columns(self, arrays):
        return np.column_stack([x[0, self.rows] for x in arrays]) * self.root

    def within(self, x):
        return residuals(x, self.columns(self.dummies)) if self.dummies else x

    def fitted(self, x):
        return x - residuals(x, self.instruments)


def complete(each):
    return each.used & np.isfinite(each.shocks(each.truth, each.y)[0]).all(axis=-1)


def estimated(each, name, **options):
    table = each.model.estimate(name, **options)
    return table, {key: np.array([value]) for key, value in table["estimate"].items()}


def assert_near_truth(each, table):
    """The instruments of a nonlinear system are the package's own, so simulation judges them."""
    for name, (value, error) in table.iterrows():
        assert abs(value - each.truth[name][0]) < ERRORS * error, name


def single_equation(each, call):
    table, p = estimated(each, call.split('"')[1])
    if "nonlinear" in each.features and call is not Call.OLS:
        return assert_near_truth(each, table)
    for g, left in enumerate(LEFTS):
        own = each.used & np.isfinite(each.shocks(each.truth, each.y)[0, ..., g])
        r = Regression(each, left, own, p)
        x = r.x if call is Call.OLS or each.is_var else r.fitted(r.x)
        if call is Call.LIML and not each.is_var:
            rest = r.e - r.fitted(r.e)
            x = r.x - (r.e @ r.e) / (rest @ rest) * (r.x - x)
        np.testing.assert_allclose(np.linalg.lstsq(x, r.e)[0], 0, atol=1e-5)


def system_wide(each, call):
    """At the iterated estimate, the generalised normal equations hold under its own Σ."""
    table, p = estimated(each, call.split('"')[1], iterate=True)
    if "nonlinear" in each.features and call is Call.THREE_SLS:
        return assert_near_truth(each, table)
    parts = [Regression(each, left, each.used, p) for left in LEFTS]
    errors, firm = np.column_stack([r.e for r in parts]), np.nonzero(each.used)[0]
    for h in range(4) if "by_group" in each.features else [None]:
        at = (firm == h) | (h is None)
        sigma = errors[at].T @ errors[at] / (at.sum() - ("absorb" in each.features))
        sigma *= np.eye(3) if "uncorrelated" in each.features else 1
        errors[at] = errors[at] @ np.linalg.inv(sigma)
    for r, scores in zip(parts, errors.T, strict=True):
        x = r.x if call is Call.SUR or each.is_var else r.fitted(r.x)
        np.testing.assert_allclose(np.linalg.lstsq(x, scores)[0], 0, atol=1e-5)


def concentrated(each, p):
    """The log likelihood at the best Σ."""
    shocks = each.shocks(each.with_effects(p), each.y) * np.sqrt(each.y["w"])[..., None]
    shocks = np.where(each.used[..., None], shocks, 0.0)
    scatter, df = shocks.mT @ shocks, each.used.sum(axis=1) - ("absorb" in each.features)
    sigma = scatter / df[:, None, None]
    if "by_group" not in each.features:
        sigma = scatter.sum(axis=1, keepdims=True) / df.sum()
    for name in (name for name in each.truth if name.startswith("Sigma")):
        i, j, *firm = name[6:-1].split(", ")
        h = FIRMS.index(firm[0]) if firm else 0
        p = p | {name: sigma[:, h, LEFTS.index(i), LEFTS.index(j)]}
    return each.log_likelihood(p)


def fiml(each, call):
    table, p = estimated(each, "fiml")
    for name, error in table["se"].items():
        up, down = (
            concentrated(each, p | {name: p[name] + step * error}) for step in (1e-4, -1e-4)
        )
        assert abs(up - down) < 1e-6, name


def plot_of_the_likelihood(each, call):
    """On the contour of 0.3, with the intercepts at their best, the height is 0.3."""
    (ax,) = bs.plots.likelihood(each.model, "b[z]", "b[v]").axes
    z, v = ax.collections[0].allsegs[2][0][0]
    best = estimated(each, "fiml")[1]
    p = best | {"b[z]": np.array([z]), "b[v]": np.array([v])}
    for left in LEFTS if "absorb" not in each.features and "by_group" not in each.features else ():
        errors, weights = each.errors(p, each.y)[0, each.used, LEFTS.index(left)], each.y["w"]
        p[f"{left}[Intercept]"] = p[f"{left}[Intercept]"] + np.average(
            errors, weights=weights[0, each.used]
        )
    change = concentrated(each, p) - concentrated(each, best)
    assert np.exp(change[0]) == pytest.approx(0.3, abs=0.02)


def f_statistic(r, y, own):
    """Of the instruments beyond an equation's `own` exogenous columns."""
    ranks = [np.linalg.matrix_rank(x) for x in (own, r.instruments)]
    fewer, all_of_them = ((residuals(y, x) ** 2).sum() for x in (own, r.instruments))
    df = ranks[1] - ranks[0], len(y) - ranks[1]
    return (fewer - all_of_them) / df[0] / (all_of_them / df[1]), df


def equation_of_a(each):
    r = Regression(each, "a", complete(each))
    at = 1 + each.right["a"].index("b")
    own = [
        np.delete(r.sides, [0, at], axis=1),
        r.past,
        *([r.columns(r.dummies)] if r.dummies else []),
    ]
    return r, r.sides[:, 0], r.sides[:, at], np.hstack(own)


def first_stage(each, call):
    table = each.model.first_stage()
    if each.is_var:
        assert table.empty
    elif each.features & {"pooling", "nonlinear"}:  # By simulation: noise is no instrument.
        rng = np.random.default_rng(0)
        noise = {name: each.y[name] * 0 + rng.standard_normal(each.used.shape) for name in "zv"}
        assert (
            each.build(each.y | noise).first_stage().loc["a[b]", "F"] < table.loc["a[b]", "F"] / 10
        )
    else:
        r, _, x, own = equation_of_a(each)
        assert table.loc["a[b]", "F"] == pytest.approx(f_statistic(r, x, own)[0])


def anderson_rubin(each, call):
    if each.is_var and not each.pooled:
        with pytest.raises(bs.ModelError, match="exactly one endogenous regressor"):
            each.model.anderson_rubin()
        return
    lower, upper = each.model.anderson_rubin(prob=0.9999).loc["a[b]"]
    assert lower < each.truth["a[b]"][0] < upper
    r, y, x, own = equation_of_a(each)
    for end in (lower, upper) if "nonlinear" not in each.features else ():
        statistic, df = f_statistic(r, y - end * x, own)
        assert stats.f.sf(statistic, *df) == pytest.approx(1e-4, rel=1e-3)


def bootstrap(each, call):
    model = each.build(priors=None)
    found = model.summary(model.bootstrap(draws=250, random_seed=1)).loc[each.coefficients]
    table = model.estimate("3sls")
    assert (abs(found["mean"] - table["estimate"]) < 0.5 * table["se"]).all()
    assert found["sd"].between(0.6 * table["se"], 1.5 * table["se"]).all()


def two_step(each, call):
    """Only ar() and nonlinear terms can be written in one."""
    data, options = each.frame(each.used), {"instruments": ["z", "v", "I(z**2)"], "weights": "w"}
    if each.ar:
        bs.TwoStep("a ~ b + x + ar(1)", data[data.firm == "f3"], endogenous=["b"], **options)
    equation, options = "a ~ b + I(b**2) + x", options | {"endogenous": ["b", "I(b**2)"]}
    model, table = (
        bs.TwoStep(equation, data, **options),
        bs.System(equation, data, **options).estimate("2sls"),
    )
    found = model.summary(model.fit("direct", draws=250, random_seed=1)).loc["a[b]"]
    assert abs(found["median"] - table.loc["a[b]", "estimate"]) < table.loc["a[b]", "se"]


CHECKS = dict.fromkeys([Call.OLS, Call.TWO_SLS, Call.LIML], single_equation)
CHECKS |= dict.fromkeys([Call.SUR, Call.THREE_SLS], system_wide)
CHECKS |= {Call.FIML: fiml, Call.PLOT_LIKELIHOOD: plot_of_the_likelihood, Call.TWO_STEP: two_step}
CHECKS |= {Call.FIRST_STAGE: first_stage, Call.ANDERSON_RUBIN: anderson_rubin}
CHECKS[Call.BOOTSTRAP] = bootstrap
