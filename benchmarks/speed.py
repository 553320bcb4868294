"""The smallest bulk ESS over coefficients, per second of the whole warm call, on one core."""

import gc
import time
from functools import partial
from itertools import product

import numpy as np
from arviz_stats.base import array_stats

import bsem_pymc as bs
from benchmarks import cases, large_cases, peers

_TURNS = 9


def _ours(model, seeds):
    """Each seed is timed with nothing kept, since memory that is new to a process is slow.

    It is then run again for its draws.
    """
    fits = [partial(model.fit, cores=1, random_seed=seed, progressbar=False) for seed in seeds]
    times = []
    for fit in [fits[0], *fits]:
        gc.collect()
        times.append(cases.median_seconds(fit, 1))
    return [
        (seconds, model._names.coefficients(fit()["posterior"]))
        for seconds, fit in zip(times[1:], fits, strict=True)
    ]


def _speed(runs):
    return np.median(
        [array_stats.ess(np.moveaxis(draws, 2, 0)).min() / seconds for seconds, draws in runs]
    )


def _largest_gap(allowed, *sides):
    """Between the two sides' means, beyond some `allowed` sds, in Monte Carlo standard errors."""
    a, b = (np.moveaxis(np.concatenate([draws for _, draws in runs]), 2, 0) for runs in sides)
    return np.max(
        (np.abs(a.mean(axis=(1, 2)) - b.mean(axis=(1, 2))) - allowed * a.std(axis=(1, 2)))
        / np.hypot(array_stats.mcse(a), array_stats.mcse(b))
    )


def against_peer(case, peer, model, run_peer, must, aim, allowed=0.0):
    """The ratio is the median over turns, so that the machine's slow spells fall on both sides."""
    ours, theirs, ratios = [], [], []
    for turn in range(_TURNS):
        ours += _ours(model, range(4 * turn, 4 * turn + 4))
        theirs.append(run_peer(turn))
        ratios.append(_speed(ours[-4:]) / _speed(theirs[-1:]))
    speeds = f"{_speed(ours):,.0f} ESS/s", f"{_speed(theirs):,.0f}"
    row = cases.row(case, peer, *speeds, np.median(ratios), must, aim)
    return (
        row if _largest_gap(allowed, ours, theirs) < 4.5 else row | {"Verdict": "POSTERIORS DIFFER"}
    )


def against_r():
    if not peers.has_r():
        print("Skipped: install r-cran-bayesm, r-cran-mcmcpack and libopenblas0-serial.")
        return
    for shape, draws, must, aim in (
        ((20, 5, 3), 50_000, 12, 20),
        ((500, 5, 4), 50_000, 30, 50),
    ):
        model = cases.with_bayesm_priors(*cases.sur_data(*shape))
        yield against_peer(
            "SUR {:,} × {} × {}".format(*shape),
            "bayesm",
            model,
            partial(peers.run_r, "rsurGibbs", model, draws),
            must,
            aim,
        )
    women, equation = bs.datasets.load("mroz").dropna(), "lwage ~ educ + exper + I(exper**2)"
    model = cases.with_bayesm_priors(
        equation, women, endogenous=["educ"], instruments=["motheduc", "fatheduc"]
    )
    yield against_peer(
        "Mroz, with instruments",
        "bayesm",
        model,
        partial(peers.run_r, "rivGibbs", model, 50_000),
        60,
        100,
    )
    equation = "inflation ~ " + " + ".join(f"lag(inflation, {k})" for k in range(1, 5))
    model = cases.with_bayesm_priors(equation, bs.datasets.load("us_inflation"))
    yield against_peer(
        "AR(4)", "MCMCpack", model, partial(peers.run_r, "MCMCregress", model, 100_000), 10, 30
    )


def against_pymc():
    equations, data, options = large_cases.labour_market()
    model = bs.System(equations, data, **options)
    theirs = peers.nuts(peers.generative(model), 1000)
    yield against_peer(
        "Labour market VAR", "NUTS on the generative model", model, theirs, 100, 1000
    )
    model = cases.with_bayesm_priors(*cases.sur_data(500, 5, 4, nu=5), errors="student")
    theirs = peers.nuts(peers.student_sur(model), 2000)
    yield against_peer("Student t SUR, 500 × 5 × 4", "hand-written PyMC", model, theirs, 15, 30)


def features():
    """What an effective draw costs with a feature, over its cost in the same SUR without."""
    equations, data = cases.sur_data(500, 5, 4, groups=20)
    data = data.assign(period=data.index // 20)
    gaps = data.assign(y4=data.y4.mask(data.index % 7 == 0))
    options = {"groups": "group", "time": "period"}
    pooled = {"varying": ["y0[Intercept]", "y0[x0_1]"], "pooling": "partial"}
    plain = bs.System(equations, data, **options)
    for case, model in {
        "ar(1) in each equation": bs.System([f"{e} + ar(1)" for e in equations], data, **options),
        "two pooled coefficients": bs.System(equations, data, **options, **pooled),
        "kept rows": bs.System(equations, gaps, **options, missing="keep"),
    }.items():
        turns = [[_speed_once(m, turn) for m in (model, plain)] for turn in range(4)][1:]
        speeds = [f"{speed:,.0f} ESS/s" for speed in np.median(turns, axis=0)]
        ratio = np.median([theirs / ours for ours, theirs in turns])
        yield cases.row(f"SUR of 20 groups, with {case}", "the same without", *speeds, ratio)


def _speed_once(model, seed):
    began = time.perf_counter()
    idata = model.fit(draws=1000, cores=1, random_seed=seed, progressbar=False)
    return _speed([(time.perf_counter() - began, model._names.coefficients(idata["posterior"]))])


def cost_of_the_reference_prior():
    """Seconds for an effective draw, in a new model's default fit, over those under ``"weak"``."""
    builders = {name: partial(cases.example, name) for name in ("klein", "kmenta", "mroz")}
    builders["mroz, hours and wage"] = partial(bs.System, *cases.hours_and_wage())
    for name, build in builders.items():
        row = {"Model": name}
        for method in ("collapsed", "gibbs", "importance"):
            runs = {"weak": [], "reference": []}
            for seed, prior in product(range(8), runs):
                model, began = build(default_prior=prior), time.perf_counter()
                idata = model.fit(method, cores=1, random_seed=seed, progressbar=False)
                seconds = time.perf_counter() - began
                runs[prior].append((seconds, model._names.coefficients(idata["posterior"])))
            ratio = _speed(runs["weak"][1:]) / _speed(runs["reference"][1:])
            row[method] = f"{ratio:.2f}, {cases.verdict(ratio, 3, at_most=True)}"
        yield row
