"""The smallest bulk ESS over coefficients, per second of the whole warm call, on one core."""

import gc
import time
from functools import partial
from itertools import product

import numpy as np
from arviz_stats.base import array_stats

import bsem_pymc as bs
from benchmarks import cases, peers


def _ours(model, draws):
    """Each seed is timed with nothing kept, since memory that is new to a process is slow.

    It is then run again for its draws.
    """
    fits = [
        partial(model.fit, draws=draws, cores=1, random_seed=seed, progressbar=False)
        for seed in range(6)
    ]
    times = []
    for fit in fits:
        gc.collect()
        times.append(cases.median_seconds(fit, 1))
    return [
        (seconds, model._names.coefficients(fit()["posterior"]))
        for seconds, fit in zip(times[1:], fits[1:], strict=True)
    ]


def _speed(runs):
    return np.median(
        [array_stats.ess(np.moveaxis(draws, 2, 0)).min() / seconds for seconds, draws in runs]
    )


def _largest_gap(*sides):
    """Between the two sides' posterior means, in Monte Carlo standard errors."""
    a, b = (np.moveaxis(np.concatenate([draws for _, draws in runs]), 2, 0) for runs in sides)
    return np.max(
        np.abs(a.mean(axis=(1, 2)) - b.mean(axis=(1, 2)))
        / np.hypot(array_stats.mcse(a), array_stats.mcse(b))
    )


def _row(case, peer, model, theirs, must, aim):
    ours = _ours(model, 25_000)
    gap, speed, other = _largest_gap(ours, theirs), _speed(ours), _speed(theirs)
    return {
        "Case": case,
        "Peer": peer,
        "Ours, ESS/s": f"{speed:,.0f}",
        "Peer, ESS/s": f"{other:,.1f}" if other < 100 else f"{other:,.0f}",
        "Ratio": f"{speed / other:,.1f}",
        "At default draws": f"{_speed(_ours(model, None)) / other:,.1f}",
        "Must, aim": f"{must:,}, {aim:,}",
        "Gap": f"{gap:.1f}",
        "Verdict": cases.verdict(speed / other, must, aim) if gap < 4.5 else "POSTERIORS DIFFER",
    }


def against_r():
    if not peers.has_r():
        print("Skipped: install r-cran-bayesm, r-cran-mcmcpack and libopenblas0-serial.")
        return
    for shape, draws, must, aim in (
        ((20, 5, 3), 50_000, 5, 20),
        ((500, 5, 4), 50_000, 5, 20),
        ((5532, 11, 2), 8000, 30, 100),
    ):
        model = cases.with_bayesm_priors(*cases.sur_data(*shape, shared=shape[1] == 11))
        yield _row(
            "SUR {:,} × {} × {}".format(*shape),
            "bayesm",
            model,
            peers.run_r("rsurGibbs", model, draws),
            must,
            aim,
        )
    women, equation = bs.datasets.load("mroz").dropna(), "lwage ~ educ + exper + I(exper**2)"
    model = cases.with_bayesm_priors(
        equation, women, endogenous=["educ"], instruments=["motheduc", "fatheduc"]
    )
    yield _row("Mroz", "bayesm", model, peers.run_r("rivGibbs", model, 50_000), 20, 100)
    equation = "inflation ~ " + " + ".join(f"lag(inflation, {k})" for k in range(1, 5))
    model = cases.with_bayesm_priors(equation, bs.datasets.load("us_inflation"))
    yield _row("AR(4)", "MCMCpack", model, peers.run_r("MCMCregress", model, 100_000), 5, 20)


def against_pymc():
    model = cases.with_bayesm_priors(*cases.sur_data(500, 5, 4))
    yield _row(
        "SUR 500 × 5 × 4", "PyMC", model, peers.run_nutpie(peers.sur(model), 2000), 300, 2000
    )
    model = cases.example("klein", default_prior="weak")
    yield _row("Klein", "PyMC", model, peers.run_nutpie(peers.klein(model), 10_000), 50, 300)
    model = cases.households()
    yield _row(
        "Household set", "PyMC", model, peers.run_nutpie(peers.households(model), 600), 300, 2000
    )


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
