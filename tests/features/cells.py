"""For each call, a check of its result against the model by hand. `CHECKS` has them all."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats import psense_summary
from arviz_stats.base import array_stats
from scipy import special, stats

import bsem_pymc as bs
from bsem_pymc.features.calls import Call
from tests.checks import ERRORS
from tests.features import classical
from tests.features.by_hand import AHEAD, END, LEFTS, case, lag
from tests.features.test_density import assert_density

CHECKS = dict(classical.CHECKS)
VARIABLES = [*LEFTS, "s"]
QUIET = {"random_seed": 1, "progressbar": False}


def checks(*calls):
    return lambda check: CHECKS.update(dict.fromkeys(calls, check)) or check


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(np.asarray(found), expected, atol=tolerance, rtol=tolerance)


def two_draws(each):
    p = each.with_effects(each.near_truth(2))
    return p, each.as_result(p)


def future(each):
    return each.frame(each.future).drop(columns=VARIABLES)


def with_rows(each, rows, values):
    """The data, with (draw, row, variable) in some rows."""
    y = {name: each.y[name].repeat(len(values), axis=0) for name in VARIABLES}
    for i, name in enumerate(VARIABLES):
        y[name][:, rows] = values[..., i]
    return each.y | y


# Samplers.


def assert_posterior(each, idata):
    """Stein's identities: the score has mean 0, and covariance -1 with its own parameter."""
    p, shape = each.parameters(idata["posterior"]), idata["posterior"]["a"].shape[:2]
    starts = ("a[b", "a[x", "c[x", "Sigma[a, c", "Sigma[c, c", "nu", "c[ar", "population_sd")
    starts += ("shrinkage",)
    names = [next((name for name in p if name.startswith(start)), None) for start in starts]
    height = each.log_posterior(p)
    for name in filter(None, names):
        score = (each.log_posterior(p | {name: p[name] + 1e-7}) - height) * 1e7
        for values in (score, 1 + score * (p[name] - p[name].mean())):
            error = array_stats.mcse(values.reshape(shape)) * inflation(idata)
            assert abs(values.mean()) < ERRORS * error, name


def inflation(idata):
    return (1 + idata["posterior"]["a"][..., 0].size / idata.attrs.get("ess", np.inf)) ** 0.5


@checks(Call.GIBBS, Call.COLLAPSED, Call.IMPORTANCE)
def sampler(each, call):
    assert_posterior(each, each.model.fit(call.name.lower(), draws=600, chains=2, cores=1, **QUIET))


@checks(Call.METROPOLIS)
def metropolis(each, call):
    """It takes no endogenous regressor, which a nonlinear system here needs."""
    if "nonlinear" in each.features and not each.model._spec.written.refusal(call):
        with pytest.raises(bs.ModelError, match="no endogenous regressor"):
            each.model.fit("metropolis")
    else:
        sampler(each if "nonlinear" in each.features else case(*sorted(each.features), "var"), call)


@checks(Call.NUTS)
def nuts(each, call):
    assert_posterior(each, each.model.fit("nuts", draws=500, tune=400, chains=2, **QUIET))


@checks(Call.STEP)
def step(each, call):
    with each.model.to_pymc():
        steps = each.model.step("collapsed")
        idata = pm.sample(600, tune=200, step=steps, chains=2, cores=1, quiet=True, random_seed=1)
    assert_posterior(each, idata)


@checks(Call.TO_PYMC)
def plain_form(each, call):
    assert_density(each, each.model.to_pymc(), each.log_posterior)


@checks(Call.GENERATIVE)
def generative_form(each, call):
    graph = each.model.to_pymc(generative=True)
    assert not graph.potentials
    assert_density(each, graph, each.log_posterior)


# PyMC's own tools, on the generative form.

PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
TOOLS = [
    "pm.compute_log_likelihood",
    "pm.sample_posterior_predictive",
    "pm.sample_prior_predictive",
    "pm.sample",
]


def by_variable(group):
    found = {str(name): group["system"].sel(endogenous=name) for name in group["endogenous"].values}
    return found | ({"s": np.exp(found["log(s)"])} if "log(s)" in found else {})


@checks("pm.compute_log_likelihood")
def pymc_log_likelihood(each, call):
    p = each.with_effects(each.near_truth(2))
    idata, graph = each.as_result(p), each.model.to_pymc(generative=True)
    options = {"extend_inferencedata": False, "progressbar": False} | PYTHON
    found = pm.compute_log_likelihood(idata, model=graph, **options)["system"]
    close(found[0], each.log_rows(p))
    close(found, each.model.log_likelihood(idata)["log_likelihood"]["system"])


@checks("pm.sample_posterior_predictive")
def pymc_posterior_predictive(each, call):
    p, graph = each.with_effects(each.near_truth(300)), each.model.to_pymc(generative=True)
    drawn = pm.sample_posterior_predictive(each.as_result(p), graph, **QUIET | PYTHON)
    assert_replicates(each, p, by_variable(drawn["posterior_predictive"]))


@checks("pm.sample_prior_predictive")
def pymc_prior_predictive(each, call):
    graph = each.model.to_pymc(generative=True)
    if "absorb" in each.features:
        with pytest.raises(bs.ModelError, match=r"flat prior.*pm\.do"):
            pm.sample_prior_predictive(1, graph, **PYTHON)
        graph = pm.do(graph, {"fixed_effect": np.zeros((4, 3))})
    drawn = pm.sample_prior_predictive(300, graph, random_seed=1, **PYTHON)
    p = each.parameters(drawn["prior"])
    p |= {name: np.zeros(300) for name in each.truth if name.startswith("effect")}
    assert_prior(each, p)
    assert_replicates(each, p, by_variable(drawn["prior_predictive"]))


@checks("pm.sample")
def pymc_sample(each, call):
    options = {"tune": 400, "chains": 2, "compute_convergence_checks": False, "quiet": True}
    graph = each.model.to_pymc(generative=True)
    assert_posterior(each, pm.sample(500, model=graph, random_seed=1, **options))


def log_collapsed(each, p):
    """The log posterior with each Σ integrated out, as its height at a point over Σ's density."""
    p = p | {n: x + 0 * p["b[z]"] for n, x in each.truth.items() if n.startswith("Sigma")}
    shocks = each.shocks(each.with_effects(p), each.y) * np.sqrt(each.y["w"])[..., None]
    shocks = np.where(each.used[..., None], shocks, 0.0)
    scatter, df = shocks.mT @ shocks, each.used.sum(axis=1) - ("absorb" in each.features)
    if "by_group" not in each.features:
        scatter, df = scatter.sum(axis=1, keepdims=True), df.sum(keepdims=True)
    errors, counts = each.dummy_errors(p)
    scatter, total = scatter + np.eye(3) + (errors.mT @ errors)[:, None], each.log_posterior(p)
    for h, sigma in enumerate(each.sigma(each.truth)[0, : len(df), 0]):
        if "uncorrelated" in each.features:
            scales = np.diagonal(scatter[:, h], axis1=1, axis2=2) / 2
            total -= stats.invgamma.logpdf(np.diag(sigma), (df[h] + counts) / 2 + 2, 0, scales).sum(
                1
            )
        else:
            nu = df[h] + counts[0] + 4
            total -= nu / 2 * np.linalg.slogdet(scatter[:, h] / 2)[1] - special.multigammaln(
                nu / 2, 3
            )
            total += (nu + 4) / 2 * np.linalg.slogdet(sigma)[1]
            total += np.einsum("nij,ij->n", scatter[:, h], np.linalg.inv(sigma)) / 2
    return total


@checks(Call.COLLAPSED_MODEL)
def collapsed_form(each, call):
    assert_density(each, each.model.to_pymc(collapsed=True), lambda p: log_collapsed(each, p))


@checks(Call.MARGINAL_LIKELIHOOD)
def marginal_likelihood(each, call):
    found = each.model.log_marginal_likelihood(draws=5000, random_seed=1)
    p = each.parameters(each.model.fit(draws=500, **QUIET)["posterior"])
    draws = np.array([p[name] for name in each.coefficients])
    proposal = stats.multivariate_t(draws.mean(axis=1), np.cov(draws), df=8, seed=1)
    x = proposal.rvs(4000)
    logs = log_collapsed(each, dict(zip(each.coefficients, x.T, strict=True))) - proposal.logpdf(x)
    weights = np.exp(logs - logs.max())
    error = np.hypot(found.se, weights.std() / weights.mean() / len(x) ** 0.5)
    constant = 3 * np.log(0.25) if "uncorrelated" in each.features else -6 * np.log(2)
    constant -= 0 if "uncorrelated" in each.features else special.multigammaln(2, 3)
    expected = (
        logs.max() + np.log(weights.mean()) + constant * (1 + 3 * ("by_group" in each.features))
    )
    assert abs(found.value - expected) < ERRORS * error


@checks(Call.PRIOR_SENSITIVITY)
def sensitivity(each, call):
    if each.model._spec.written.refusal(call):
        each.model.prior_sensitivity(two_draws(each)[1])
    idata = each.model.fit(draws=300, chains=2, **QUIET)
    found, p = each.model.prior_sensitivity(idata), each.parameters(idata["posterior"])
    log_prior = each.log_prior(p)
    groups = {"log_prior": {"prior": log_prior}, "log_likelihood": {"y": each.log_likelihood(p)}}
    groups["posterior"] = {name: p[name] for name in ("b[z]", "c[x]")}
    dims = ("chain", "draw")
    tree = xr.DataTree.from_dict(
        {
            group: xr.Dataset({name: (dims, x.reshape(2, -1)) for name, x in values.items()})
            for group, values in groups.items()
        }
    )
    expected = psense_summary(tree)[["prior", "likelihood"]].astype(float)
    close(found.loc[expected.index, list(expected)].astype(float), expected, 0.002)


# What is made of draws.


@checks(Call.SUMMARY)
def summary(each, call):
    p = each.near_truth(50)
    means = {name: x.mean() for name, x in p.items() if not name.startswith("effect")}
    assert dict(each.model.summary(each.as_result(p))["mean"]) == pytest.approx(means)


@checks(Call.EVALUATE)
def evaluate(each, call):
    p, idata = two_draws(each)
    names = [name for name in p if not name.startswith(("effect", "Sigma"))]
    close(each.model.evaluate(idata, " + ".join(names))[0], sum(p[name] for name in names))


@checks(Call.TEST)
def equality(each, call):
    p = each.near_truth(2000)
    value = p["b[z]"].mean() + 1.5 * p["b[z]"].std()
    found = each.model.test(each.as_result(p), [f"b[z] = {value}"])["p_value"]
    close(found, 2 * stats.norm.sf(1.5), ERRORS * (0.13 * 0.87 / 2000) ** 0.5)


@checks(Call.PREDICT, Call.RESIDUALS)
def residuals(each, call):
    p, idata = two_draws(each)
    shocks, later = each.shocks(p, each.y), each.frame(each.future)
    if call is Call.PREDICT:
        lefts = np.stack([each.y[name] for name in LEFTS], axis=-1)
        close(each.model.predict(idata, later)[0], (lefts - shocks)[:, each.future])
    else:
        close(each.model.residuals(idata)[0], shocks[:, each.used])
        close(each.model.residuals(idata, later)[0], shocks[:, each.future])


@checks(Call.MARGINAL_EFFECTS)
def marginal_effects(each, call):
    p, idata = two_draws(each)
    found = each.model.marginal_effects(idata)[0]
    for left, terms in each.right.items():
        for name in found["regressor"].values:
            slopes = (
                each.coefficient(p, f"{left}[{name}]") if name in terms else np.zeros((2, 4, 1))
            )
            close(
                found.sel(equation=left, regressor=name),
                (slopes + 0 * each.used)[:, each.used].mean(1),
            )
    assert set(found["regressor"].values) == set().union(*each.right.values()) - {"Intercept"}


def leverages(each):
    """(firm, year): how much an effect that was swept out adds to a shock's variance."""
    if "absorb" not in each.features or each.samples_effects:
        return 0 * each.y["w"][0]
    return each.y["w"][0] / np.where(each.used, each.y["w"][0], 0).sum(axis=1, keepdims=True)


@checks(Call.LOG_LIKELIHOOD)
def log_likelihood(each, call):
    is_drawn = np.nanmax(leverages(each)) > 0
    p = each.near_truth(1000, 0.0) if is_drawn else each.near_truth(2)
    found = each.model.log_likelihood(each.as_result(p))["log_likelihood"]["system"].values[0]
    gaps = found - each.log_rows(each.with_effects(p)) + 1.5 * leverages(each)[each.used]
    if is_drawn:
        assert (abs(gaps.mean(axis=0)) < 5 * stats.sem(gaps)).all()
    else:
        close(gaps, 0.0)


@checks(Call.SAVE)
def save(each, call, folder):
    p, idata = two_draws(each)
    bs.save(folder / "fit.nc", each.model, idata)
    model, loaded = bs.load(folder / "fit.nc")
    assert str(model) == str(each.model)
    close(model.residuals(loaded)[0], each.shocks(p, each.y)[:, each.used])


def assert_shocks(each, p, shocks, rows, inflation=0.0):
    """In each draw, one row's distance must have the distribution that the model gives it."""
    distances, _, sizes = each.distances(p, shocks, rows)
    at = np.arange(len(distances)), np.arange(len(distances)) % rows.sum()
    ratios = (distances / (1 + np.broadcast_to(inflation, rows.shape)[rows]))[at]
    sizes = np.broadcast_to(sizes, distances.shape)[at]
    shares = stats.f.cdf(ratios / sizes, sizes, p.get("nu", 1e6))
    assert stats.kstest(shares, "uniform").pvalue > 1e-5


@checks(Call.FORECAST)
def forecast(each, call):
    p, idata = two_draws(each)
    y = each.solve(p, each.y, 0.0, each.future)
    found = each.model.forecast(idata, future(each), shocks=False)
    close(found[0], np.stack([y[name][:, each.future] for name in VARIABLES], axis=-1))
    p = each.near_truth(1000)
    paths = each.model.forecast(each.as_result(p), future(each), random_seed=1).values[0]
    shocks = each.shocks(each.with_effects(p), with_rows(each, each.future, paths))
    assert_shocks(each, p, shocks, each.future, leverages(each))


def assert_replicates(each, p, group):
    values = np.stack([group[name].values[0] for name in VARIABLES], axis=-1)
    close(values[..., 3], values[..., 0] + each.y["g"][0, each.used])
    shocks = each.shocks(each.with_effects(p), with_rows(each, each.used, values), each.y)
    is_solved = np.isfinite(values).all(axis=(1, 2))
    p = {name: x[is_solved] for name, x in p.items()}
    inflation = 0.0 if "effect[f0, a]" in p else leverages(each)
    assert_shocks(each, p, shocks[is_solved], each.used, inflation)


def assert_prior(each, p):
    """Each stated prior; and that the groups and the Minnesota prior's errors are normal."""
    shares = {}
    for name, (_, law) in each.laws.items():
        x = p[f"population_mean[{name}]" if name in each.pooled else name]
        low, high = law.cdf([-1, 1]) if "ar(" in name else (0, 1)
        shares[name] = (law.cdf(x) - low) / (high - low)
    if each.pooled:
        r = p[f"population_correlation[{', '.join(each.pooled)}]"]
        u, v = (
            (p[f"{name[:-1]}, f1]"] - p[f"population_mean[{name}]"]) / p[f"population_sd[{name}]"]
            for name in each.pooled
        )
        shares["correlation"] = stats.beta.cdf((r + 1) / 2, 2, 2)
        shares["groups"] = stats.norm.cdf([*u, *(v - r * u) / np.sqrt(1 - r**2)])
    errors, counts = each.dummy_errors(p)
    if counts.any():
        white = errors @ np.linalg.inv(np.linalg.cholesky(each.sigma(p)[:, 0, 0])).mT
        shares["lags"] = stats.norm.cdf(white[white != 0])
    for name, each_share in shares.items():
        assert stats.kstest(each_share, "uniform").pvalue > 1e-6, name


@checks(Call.POSTERIOR_PREDICTIVE)
def posterior_predictive(each, call):
    p = each.near_truth(600)
    idata = each.model.posterior_predictive(each.as_result(p), random_seed=1)
    assert_replicates(each, p, idata["posterior_predictive"])


@checks(Call.PRIOR_PREDICTIVE)
def prior_predictive(each, call):
    idata = each.model.prior_predictive(600, random_seed=1)
    p = each.parameters(idata["prior"])
    assert_prior(each, p)
    assert_replicates(each, p, idata["prior_predictive"])


@checks(Call.SIMULATE)
def simulate(each, call):
    p = {name: x for name, x in each.truth.items() if not name.startswith("effect")}
    rows, parts = each.exists & ~each.future, []
    for seed in range(5):
        frame = each.model.simulate({name: x[0] for name, x in p.items()}, random_seed=seed)
        y = with_rows(each, rows, frame[VARIABLES].to_numpy()[None])
        distances, _, sizes = each.distances(p, each.shocks(each.with_effects(p), y), each.used)
        parts.append(stats.f.cdf(distances / sizes, sizes, p.get("nu", 1e6)))
    assert stats.kstest(np.ravel(parts), "uniform").pvalue > 1e-5


@checks(Call.CHECK)
def check(each, call):
    """The features are strong, so a test that ignored one would raise an alarm."""
    idata = each.model.fit(draws=200, tune=200, **QUIET) if not each.samples_effects else None
    idata = idata or each.as_result(each.near_truth(2, 0.0))
    assert each.model.check(idata)["p_value"].min() > 1e-4
    y = each.y | {"c": each.y["c"].copy()}
    y["c"][0, 3, END - 1] += 500
    findings = each.build(y).check(idata).attrs["findings"]
    assert any("2021" in finding and "far out" in finding for finding in findings)


# Dynamics.


def responses(each, p, name, size=1e-5):
    """(draw, horizon, firm, variable): to one shock or exogenous variable, or a lasting rise."""
    first, shocks, y = np.arange(END + AHEAD) == END, np.zeros((END + AHEAD, 3)), each.y
    if name in LEFTS:
        shocks[END, LEFTS.index(name)] = size
    else:
        y = y | {name[0]: y[name[0]] + size * (each.future if "lasting" in name else first)}
    paths = [each.solve(p, *given, each.future) for given in ((y, shocks), (each.y, 0.0))]
    changes = [(paths[0][v] - paths[1][v])[..., END:] / size for v in VARIABLES]
    return np.stack(changes, axis=-1).swapaxes(1, 2)


def by_firm(found):
    """(draw, horizon, firm or 1, variable)."""
    found = found if "group" in found.dims else found.expand_dims("group")
    return found.isel(chain=0).sel(endogenous=VARIABLES).transpose("draw", "horizon", "group", ...)


def assert_responses(found, expected):
    found = by_firm(found).values
    close(found, expected[:, :, -found.shape[2] :], 1e-4)


def baseline(each):
    """Under absorb=, firms may be mere units, of which a baseline takes one."""
    if "nonlinear" not in each.features:
        return None
    is_grouped = each.model._spec.written.group_count > 1
    return future(each) if is_grouped else future(each).query("firm == 'f3'")


def deviations(each, p):
    """(draw, firm, G)."""
    ratio = (p["nu"] / (p["nu"] - 2))[:, None, None] if "nu" in p else 1
    return np.sqrt(np.diagonal(each.sigma(p)[:, :, 0], axis1=2, axis2=3) * ratio)


@checks(Call.MULTIPLIERS)
def multipliers(each, call):
    p, idata = two_draws(each)
    found = each.model.multipliers(idata, AHEAD - 1, baseline=baseline(each))
    assert_responses(found["interim"].sel(exogenous="x"), responses(each, p, "x, lasting"))


@checks(Call.IMPULSE_RESPONSES)
def impulse_responses(each, call):
    p, idata = two_draws(each)
    found = each.model.impulse_responses(
        idata, AHEAD - 1, baseline=baseline(each), standardised=True
    )
    assert_responses(found["exogenous_change"].sel(exogenous="z"), responses(each, p, "z"))
    expected = responses(each, p, "a") * deviations(each, p)[:, None, :, :1]
    assert_responses(found["structural_shock"].sel(equation="a"), expected)


@checks(Call.IDENTIFY)
def identify(each, call):
    """In the order b, a, c, the first shock is the regression of the errors on b's."""
    if not (each.is_var or each.model._spec.written.refusal(call)):
        with pytest.raises(bs.ModelError, match="already structural"):
            each.model.identify(two_draws(each)[1], recursive=["b"])
        each = case(*sorted(each.features), "var")
    p, idata = two_draws(each)
    idata = each.model.identify(idata, recursive=["b", "a", "c"])
    sigma, sizes = each.sigma(p)[:, 0, 0], deviations(each, p)[:, 0]
    impact = sigma[:, 1] / sigma[:, 1, 1:2] * sizes[:, 1:2]
    paths = np.stack([responses(each, p, left) for left in LEFTS], axis=-1)
    expected = np.einsum("n...g,ng->n...", paths, impact)
    found = each.model.impulse_responses(idata, AHEAD - 1, standardised=True)
    assert_responses(found["structural_shock"].sel(equation="b"), expected)
    whole = np.einsum("n...g,ngh,n...h->n...", paths, sigma, paths)
    whole *= (sizes[:, 1] ** 2 / sigma[:, 1, 1])[:, None, None, None]
    shares = each.model.variance_decomposition(idata, AHEAD - 1).sel(shock="b")
    assert_responses(shares, (expected**2).cumsum(axis=1) / whole.cumsum(axis=1))
    if "missing" not in each.features:
        shocks = each.shocks(p, each.y)[..., 1:2] * (impact / impact[:, 1:2])[:, None, None]
        with_b, without = (each.solve(p, each.y, x, each.used)["c"] for x in (shocks, 0.0))
        parts = each.model.historical_decomposition(idata).sel(endogenous="c", shock="b")[0]
        if "absorb" not in each.features or each.samples_effects:  # Or else they are drawn.
            close(parts, (with_b - without)[:, each.used])


@checks(Call.REDUCED_FORM)
def reduced_form(each, call):
    p, idata = two_draws(each)
    found = each.model.reduced_form(idata).sel(term="z").expand_dims("horizon")
    assert_responses(found, responses(each, p, "z")[:, :1])


@checks(Call.STABILITY)
def stability(each, call):
    """Responses follow the recursion that the roots give."""
    p, idata = two_draws(each)
    roots = each.model.stability(idata)["roots"].isel(chain=0, draw=0)
    roots = roots.isel(group=-1) if "group" in roots.dims else roots
    path = responses(each, p, "z")[0, :, -1, 0]
    close(np.convolve(path, np.poly(roots.values), "valid")[-1], 0.0, 1e-4)


def needs_uncorrelated(each, call, *arguments):
    if "uncorrelated" not in each.features:
        with pytest.raises(bs.ModelError, match=r"correlated=False|cannot take") as caught:
            getattr(each.model, call.name.lower())(*arguments)
        if "cannot take" in str(caught.value):
            raise caught.value
    return "uncorrelated" not in each.features


@checks(Call.VARIANCE_DECOMPOSITION)
def variance_decomposition(each, call):
    p, idata = two_draws(each)
    if not needs_uncorrelated(each, call, idata):
        sizes = deviations(each, p)[:, None]
        parts = [(responses(each, p, k) * sizes[..., [g]]) ** 2 for g, k in enumerate(LEFTS)]
        found = each.model.variance_decomposition(idata, AHEAD - 1).sel(shock="a")
        assert_responses(found, parts[0].cumsum(axis=1) / sum(parts).cumsum(axis=1))


@checks(Call.HISTORICAL_DECOMPOSITION)
def historical_decomposition(each, call):
    p, idata = two_draws(each)
    if not needs_uncorrelated(each, call, idata):
        found = each.model.historical_decomposition(idata).sel(endogenous="c")[0]
        without = each.solve(p, each.y, 0.0, each.used)["c"]
        with_b = each.solve(p, each.y, each.shocks(p, each.y) * [0, 1, 0], each.used)["c"]
        close(found.sel(shock="baseline"), without[:, each.used])
        close(found.sel(shock="b"), (with_b - without)[:, each.used])


# Plots, and the rest.


@checks(Call.PLOT_PRIORS)
def plot_of_priors(each, call):
    p = each.near_truth(200)
    (ax, *_) = bs.plots.priors(each.model, each.as_result(p), ["b[z]"]).axes
    x, heights = ax.lines[0].get_data()
    close(heights, each.laws["b[z]"][1].pdf(x), 1e-3)
    edges = ax.patches[0].get_data().edges
    close(ax.patches[0].get_data().values * np.diff(edges), np.histogram(p["b[z]"], edges)[0] / 200)


@checks(Call.LIMITED)
def limited(each, call):
    """The equation alone must have the same errors, and so the same features."""
    p, idata = two_draws(each)
    alone = each.model.limited("a")
    names, given = alone._names, idata["posterior"].to_dataset()
    stand_ins = {
        name: np.ones((1, 2, *(len(names.coords[d]) for d in dims)))
        for name, dims in names.dims.items()
    }
    coords = {"chain": [0], "draw": [0, 1]} | {k: list(v) for k, v in names.coords.items()}
    draws = xr.Dataset(
        {k: (("chain", "draw", *names.dims[k]), x) for k, x in stand_ins.items()}, coords
    )
    assert ("nu" in draws) == ("nu" in given)
    assert ("population_sd" in draws) == ("population_sd" in given)
    draws["a"] = given["a"]
    draws["Sigma"] *= (
        1e-20 * np.eye(draws.sizes["equation"])[:, :, *[None] * (draws["Sigma"].ndim - 4)]
    )
    if "fixed_effect" in draws:
        draws["fixed_effect"].loc[{"equation": "a"}] = given["fixed_effect"].sel(equation="a")
    found = alone.residuals(draws).sel(equation="a").values[0]
    own = {name: x for name, x in p.items() if "fixed_effect" in draws or "effect" not in name}
    rows = np.isfinite(each.shocks(each.truth, each.y)[0, ..., 0]) & ~each.future
    if each.ar:  # The lags of c are among its instruments.
        rows &= np.isfinite(lag(each.y["c"], 2)[0])
    close(found, each.shocks(each.with_effects(own, rows), each.y)[:, rows, 0])
