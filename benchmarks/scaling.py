"""How cost grows with a model's size, and what a fit needs in cores and memory."""

import tempfile
import time
import tracemalloc
from functools import partial
from inspect import signature

import numpy as np

import bsem_pymc as bs
from benchmarks import cases, large_cases, waits

_KINDS = {
    "SUR": {},
    "Feedback": {"feedback": True},
    "Student t errors": {"errors": "student"},
    "`ar(1)` errors": {"more": " + ar(1)"},
    "Partial pooling": {"pooling": "partial", "varying": ["y0[Intercept]", "y1[Intercept]"]},
    "Kept rows": {"missing": "keep"},
    "Fixed effects": {"absorb": ["group"], "varying": None},
    "Bayesian bootstrap": {"bootstrap": True, "varying": None},
    "Feedback, uncorrelated errors": {"feedback": True, "correlated": False},
    "Recursive VAR, shrunk": {"recursive": True, "correlated": False, "shrinkage": 0.2},
    "Identity in levels": {"nonlinear": True},
    "Censored outcomes": {"censored": True},
}


def _builder(kind, rows=1000, equations=2, groups=5, lags=0):
    """Of a model in which each group has its intercepts."""
    (lines, data), options = cases.sur_data(rows, equations, 3, groups=groups), dict(_KINDS[kind])
    lines, names = (
        [line + options.get("more", "") for line in lines],
        [f"y{g}" for g in range(equations)],
    )
    if lags:
        lines = [f"{line} + lag(y{g}, 1:{lags})" for g, line in enumerate(lines)]
    if options.get("feedback"):
        lines = [f"{line} + {names[g - 1]}" for g, line in enumerate(lines)]
    if options.get("recursive"):
        lags = [f"lag({name})" for name in names]
        lines = [f"{name} ~ {' + '.join(names[:g] + lags)}" for g, name in enumerate(names)]
    if options.get("nonlinear"):
        lines = [f"{lines[0]} + log(total)", *lines[1:], "total = exp(y0 / 4) + exp(y1 / 4)"]
    if options.get("censored"):
        data[names], options["censored"] = data[names].clip(0), dict.fromkeys(names, (0, None))
    if "missing" in options:
        data.loc[:: 7 if lags < 2 else 71, "y0"] = np.nan
    arguments = {"groups": "group", "varying": ["Intercept"]} | {
        name: value for name, value in options.items() if name in signature(bs.System).parameters
    }
    return partial(bs.System, lines, data, **arguments)


def _job(kind, draws=250, **sizes):
    """Build it, and fit it without thinning."""
    build = _builder(kind, **sizes)

    def job():
        model = build()
        if _KINDS[kind].get("bootstrap"):
            return model.bootstrap("group", draws=draws)
        return model.fit(draws=draws, tune=100, thin=1, cores=1, random_seed=1, progressbar=False)

    return job


def tenfold():
    """The time to build and fit, with ten times as much of one thing; and the peak memory."""
    larger = {"rows": 10_000, "equations": 20, "groups": 50, "draws": 2500}
    for kind in _KINDS:
        base, row = _job(kind), {"Model": kind}
        base()
        row["Base, ms"] = f"{1e3 * cases.median_seconds(base, 3):.0f}"
        for name, size in larger.items():
            job = _job(kind, **{name: size})
            _job(kind, **{name: size} | {"draws": 10})()  # It may have a move to compile.
            row[name.capitalize()] = (
                f"{cases.paired_seconds(base, job, 1 + 2 * (size != 20))[2]:.1f}"
            )
        peak, idata = _peak_bytes(_job(kind, draws=10_000))
        yield row | {"Memory over the draws": f"{peak / idata.nbytes:.1f}"}


_CALLS = {
    "summary": lambda model, idata, _: model.summary(idata),
    "check": lambda model, idata, _: model.check(idata),
    "predict": lambda model, idata, _: model.predict(idata),
    "marginal_effects": lambda model, idata, _: model.marginal_effects(idata),
    "log_likelihood": lambda model, idata, _: model.log_likelihood(idata.copy()),
    "posterior_predictive": lambda model, idata, _: model.posterior_predictive(idata.copy()),
    "multipliers": lambda model, idata, horizon: model.multipliers(idata, horizon),
    "impulse_responses": lambda model, idata, horizon: model.impulse_responses(idata, horizon),
    "historical_decomposition": lambda model, idata, _: model.historical_decomposition(idata),
    "forecast": lambda model, idata, horizon: model.forecast(idata, _future(model, horizon)),
}


def _future(model, horizon):
    data = model._spec.written.layout.data().groupby("group").tail(1)
    return data.filter(regex="^(x|group)").loc[data.index.repeat(horizon)]


def after_the_fit(kinds=_KINDS):
    """Each call's milliseconds, and then with ten times as much of one thing."""
    larger = {"rows": 10_000, "equations": 20, "groups": 50, "lags": 10, "horizon": 80}
    for kind in (kind for kind in kinds if not _KINDS[kind].get("bootstrap")):
        table = {name: {"Model": kind, "Call": name} for name in ("build and fit", *_CALLS)}
        for what, size in [("lags", 1), ("lags", 1), *larger.items()]:  # The first may compile.
            sizes, began = {"lags": 1, "horizon": 8, what: size}, time.perf_counter()
            horizon, column = sizes.pop("horizon"), what if size > 1 else "base"
            model = _builder(kind, **sizes)()
            idata = model.fit(draws=100, tune=50, thin=1, chains=2, progressbar=False)
            for name, row in table.items():
                try:
                    _CALLS.get(name, lambda *_: None)(model, idata, horizon)
                    row[column] = f"{1e3 * (time.perf_counter() - began):,.0f}"
                except bs.ModelError:
                    row[column] = "refused"
                began = time.perf_counter()
        yield from table.values()


def _peak_bytes(function):
    tracemalloc.start()
    result = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def _row(what, value, target, *, at_most=True):
    return {
        "Measure": what,
        "Value": f"{value:.2f}",
        "Verdict": f"at {'most' if at_most else 'least'} {target}: "
        f"{cases.verdict(value, target, at_most=at_most)}",
    }


def resources():
    for name, model, draws in (
        ("SUR 500 × 5 × 4", bs.System(*cases.sur_data(500, 5, 4)), 200_000),
        ("Klein", cases.example("klein"), 25_000),
    ):
        fits = (
            partial(model.fit, draws=draws, cores=cores, random_seed=1, progressbar=False)
            for cores in (2, 1)
        )
        gain = cases.paired_seconds(*fits)[2]
        yield _row(f"Speed-up from a second core, {name}", gain, 1.6, at_most=False)
        peak, idata = _peak_bytes(lambda m=model, d=draws: m.fit(draws=d, progressbar=False))
        yield _row(f"Peak memory over the stored draws, {name}", peak / idata.nbytes, 2)

    lines, data = cases.sur_data(1_000_000, 2, 4)
    yield _row(
        "Set-up memory over the data, 1,000,000 rows",
        _peak_bytes(lambda: bs.System(lines, data))[0] / data.memory_usage().sum(),
        3,
    )
    for name, build, table in (
        ("a panel with fixed effects", waits.panel_model, large_cases.panel()),
        ("a census with 240 dummies", waits.census_model, large_cases.census()),
    ):
        build(table)  # The modules that it imports are no part of the measure.
        ratio = _peak_bytes(partial(build, table))[0] / table.memory_usage(deep=True).sum()
        yield _row(f"Set-up memory over the data, {name}", ratio, 3)
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            data.head(rows).to_csv(f"{folder}/data.csv", index=False, float_format="%.6f")

            def fit():
                return bs.System(lines, bs.read_table(f"{folder}/data.csv")).fit(progressbar=False)

            costs.append((cases.median_seconds(fit, 3), _peak_bytes(fit)[0]))
    time_ratio, memory_ratio = np.divide(*costs[::-1])
    yield _row(
        f"Time to read and fit a CSV, 1,000,000 rows ({costs[1][0]:.1f} s) over 100,000",
        time_ratio,
        12,
    )
    yield _row("Memory for the same", memory_ratio, 12)
    households = cases.households()
    yield _row(
        "Seconds for the 18,000 household draws",
        cases.median_seconds(
            lambda: households.fit(draws=15_000, tune=3000, chains=1, progressbar=False), 3
        ),
        10,
    )


def study():
    from bsem_pymc.papers import klein_bootstrap

    seconds = cases.median_seconds(
        lambda: klein_bootstrap.experiment(1000, 10_000, random_seed=1, progressbar=False), 1
    )
    yield _row("Seconds for Heckelei and Mittelhammer's Table 1, on all cores", seconds, 300)
