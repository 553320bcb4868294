"""How cost grows with a model's size, and what a fit needs in cores and memory."""

import tempfile
import tracemalloc
from functools import partial

import numpy as np

import bsem_pymc as bs
from benchmarks import cases


def _job(rows=500, equations=5, groups=1, draws=20_000, covariance="common", method="gibbs"):
    lines, data = cases.sur_data(rows, equations, 4, groups=groups)
    options = (
        {"groups": "group", "varying": ["Intercept"], "covariance": covariance}
        if groups > 1
        else {}
    )
    model = bs.System(lines, data, **options)
    return partial(
        model.fit, method, draws=draws, tune=0, chains=1, thin=1, progressbar=False
    ), draws


def per_draw():
    sets = {"rows": 10_000, "draws": 1000}
    for change, small, large, most in (
        ("Rows, 100 to 1,000,000", {"rows": 100}, {"rows": 1_000_000}, 1.25),
        ("Rows, 500 to 5,000", {}, {"rows": 5000}, 1.25),
        ("Draws, 20,000 to 200,000", {}, {"draws": 200_000}, 1.25),
        ("Equations, 5 to 50", {"rows": 2000}, {"rows": 2000, "equations": 50, "draws": 500}, None),
        *(
            (
                f"Groups, 20 to 200; {method}, Σ {covariance}",
                *(
                    {**sets, "groups": n, "covariance": covariance, "method": method}
                    for n in (20, 200)
                ),
                12,
            )
            for method in ("gibbs", "collapsed")
            for covariance in ("common", "by_group")
        ),
    ):
        (first, few), (second, many) = _job(**small), _job(**large)
        before, after, ratio = cases.paired_seconds(first, second, 5)
        before, after, ratio = before / few, after / many, ratio * few / many
        yield {
            "Change": change,
            "µs a draw": f"{before * 1e6:.1f} to {after * 1e6:.1f}",
            "Ratio": f"{ratio:.2f}",
            "Verdict": ""
            if most is None
            else f"at most {most}: {cases.verdict(ratio, most, at_most=True)}",
        }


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
