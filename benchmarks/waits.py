"""Where users wait: the first run, large systems and large tables."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import bsem_pymc as bs
from benchmarks import cases, large_cases


def _python(*arguments, **environment):
    """As a user runs it, with Python free to cache its bytecode."""
    environment = os.environ | environment | {"PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-P", *arguments]
    return subprocess.run(command, check=True, capture_output=True, env=environment).stdout


def import_pymc():
    _python("-c", "import pymc")


def time_row(case, against, theirs, ours, must, aim, runs=3):
    other, seconds, ratio = cases.paired_seconds(theirs, ours, runs)
    return cases.row(case, against, f"{seconds:.2f} s", f"{other:.2f} s", ratio, must, aim)


def first_run():
    def warm(**environment):
        _python("-m", "bsem_pymc.cli", "fit", "--example", "klein", **environment)

    def cold():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as empty:
            warm(NUMBA_CACHE_DIR=empty)

    warm(), import_pymc()
    against = "importing PyMC"
    yield time_row("First `bsem fit --example klein`", against, import_pymc, cold, 7, 3)
    yield time_row("The same, warm", against, import_pymc, warm, 2, 1, runs=7)


def _ring(size):
    """Seconds and effective draws, on all cores."""
    began, model = time.perf_counter(), bs.System(*large_cases.ring(size))
    idata = model.fit(random_seed=1, progressbar=False)
    seconds, names = time.perf_counter() - began, model._names.coefficient_names
    return seconds, model.summary(idata).loc[names, "ess_bulk"].min()


def large_systems():
    for size in (12, 20):  # So as not to time compilation.
        bs.System(*large_cases.ring(size)).fit(draws=40, tune=40, progressbar=False)
    (small, few), (large, many) = _ring(12), _ring(60)
    costs = [f"{1e3 * cost:.2f} ms an effective draw" for cost in (large / many, small / few)]
    case, ratio = "Feedback ring of 60 equations", large / many / (small / few)
    yield cases.row(case, "the same of 12", costs[0], costs[1][:7], ratio, 60, 25)

    equations, data = large_cases.macro()

    def fit():
        model = bs.System(equations, data, correlated=False)
        return model, model.fit(cores=1, random_seed=1, progressbar=False)

    model, idata = fit()
    assert model.summary(idata)["ess_bulk"].min() > 400
    case = "30 uncorrelated equations, 100 identities, 200 rows"
    yield time_row(case, "importing PyMC", import_pymc, fit, 10, 2)


def panel_model(data):
    options = {"endogenous": ["x"], "instruments": ["z"], "absorb": ["unit", "period"]}
    return bs.System("y ~ x + w", data, **options)


def census_model(data):
    options = {"endogenous": ["education"], "instruments": ["qob*C(yob)", "qob*sob"]}
    return bs.System("lwage ~ education + C(yob) + sob", data, **options)


def large_tables():
    from linearmodels import IV2SLS

    try:
        from pyfixest import feols
    except ImportError:
        print("Skipped: pyfixest comes with `uv run --group benchmarks`.")
    else:
        panel = large_cases.panel()
        yield time_row(
            "Instruments and fixed effects, 100,000 units × 10 periods",
            "pyfixest's estimate",
            lambda: feols("y ~ w | unit + period | x ~ z", panel, vcov="iid"),
            lambda: panel_model(panel).fit(cores=1, progressbar=False),
            3,
            1,
            runs=5,
        )

    census = large_cases.census()
    columns = census_model(census)._spec.layout
    matrix, y, x = columns.matrix(), census.lwage.to_numpy(), census.education.to_numpy()
    own = [j for j in columns.exogenous if j not in columns.instruments]
    w, z = matrix[:, own], matrix[:, list(columns.instruments)]
    yield time_row(
        "Angrist and Krueger's Table VII",
        "linearmodels' 2SLS, given the dummies",
        lambda: IV2SLS(y, w, x, z).fit(cov_type="unadjusted"),
        lambda: census_model(census).fit(cores=1, progressbar=False),
        1,
        0.2,
        runs=1,
    )

    data = large_cases.panel(300, 10).assign(constant=1.0)
    model = bs.System("y ~ x + w", data, endogenous=["x"], instruments=["z"])
    rng = np.random.default_rng(0)

    def refit():
        weights = rng.standard_exponential(300)[data.unit]
        IV2SLS(data.y, data[["constant", "w"]], data.x, data.z, weights=weights).fit(
            cov_type="unadjusted"
        )

    ours, theirs, ratio = cases.paired_seconds(lambda: model.bootstrap(data.unit), refit)
    texts = f"{ours / 4000 * 1e6:.1f} µs a draw", f"{theirs * 1e6:,.0f} µs"
    case = "Clustered bootstrap, 3,000 rows"
    yield cases.row(case, "a linearmodels refit", *texts, 4000 * ratio, 100, 1000)
