"""Frequency properties: of intervals, of numerical standard errors, and of `compare_samplers`."""

from functools import partial

import numpy as np
import pandas as pd

import bsem_pymc as bs
from benchmarks import cases


def _covers(data, rng, *, equations, options, name):
    model = bs.System(equations, data, **options)
    idata = model.fit(draws=1000, chains=2, cores=1, random_seed=rng, progressbar=False)
    low, high = np.quantile(model._names.table(idata["posterior"])[name], [0.05, 0.95])
    return {"covers": float(low < 0.5 < high), "width": high - low}


_INSTRUMENTS = {"endogenous": ["x"], "instruments": ["z1", "z2", "z3"]}
_DESIGNS = (  # With each one's pairs of first-stage F and the errors' correlation.
    ("SUR", "y ~ w \n x ~ z1 + z2 + z3", {}, "y[w]", [(30, 0.6)]),
    ("Instruments", "y ~ x", _INSTRUMENTS, "y[x]", [(30, 0.6), (2, 0.6), (30, 0.98), (2, 0.98)]),
    (
        "Instruments, weak Σ",
        "y ~ x",
        _INSTRUMENTS | {"default_prior": "weak"},
        "y[x]",
        [(2, 0.6), (2, 0.98)],
    ),
    (
        "Feedback",
        "y ~ x + w \n x ~ y + z1 + z2 + z3",
        {},
        "y[x]",
        [(30, 0.6), (2, 0.6), (30, 0.98)],
    ),
)


def intervals(replications=1000):
    """90% intervals, under the default prior unless a design states another."""
    rng = np.random.default_rng(0)
    for rows in (20, 200):
        noise = pd.DataFrame(
            rng.standard_normal((rows, 6)), columns=["y", "x", "z1", "z2", "z3", "w"]
        )
        noise["x"] += noise[["z1", "z2", "z3"]].sum(axis=1)
        for design, equations, options, name, settings in _DESIGNS:
            model = bs.System(equations, noise, **options)
            analyse = partial(_covers, equations=equations, options=options, name=name)
            for f, rho in settings:
                truth = dict.fromkeys(model._names.coefficient_names, 0.5)
                truth |= {f"x[z{k}]": np.sqrt((f - 1) / rows) for k in (1, 2, 3)}
                truth |= {"y[w]": np.sqrt(30 / rows), "x[y]": -0.5} if design == "Feedback" else {}
                truth["Sigma"] = [[1, rho], [rho, 1]]
                study = bs.run_study(
                    model, truth, replications, analyse=analyse, random_seed=1, progressbar=False
                )
                results = study.results["value"].unstack()
                yield {
                    "Model": design,
                    "Rows": rows,
                    "First-stage F": "" if design == "SUR" else f,
                    "Error correlation": rho,
                    "Coverage": f"{results['covers'].mean():.1%}",
                    "Median width": f"{results['width'].median():.2f}",
                    "Failures": len(study.failures),
                }


def numerical_errors(runs=200):
    """The reported error of importance sampling's means, over their spread in repeated runs."""
    for name, options in (
        ("haavelmo", {}),
        ("johnston", {}),
        ("johnston", {"antithetic": True}),
        ("kmenta", {}),
        ("klein", {}),
    ):
        model = cases.example(name)
        fits = (
            model.fit("importance", draws=250, random_seed=seed, progressbar=False, **options)
            for seed in range(runs)
        )
        tables = np.array(
            [
                model.summary(fit)[["mean", "mcse_mean"]][: len(model._names.coefficient_names)]
                for fit in fits
            ]
        )
        ratios = np.sqrt((tables[..., 1] ** 2).mean(axis=0)) / tables[..., 0].std(axis=0, ddof=1)
        yield {
            "Model": name + ", antithetic" * bool(options),
            "Reported over actual, by coefficient": f"{ratios.min():.2f} to {ratios.max():.2f}",
        }


def false_alarms(seeds=100):
    """How often `compare_samplers` passes all three samplers against NUTS."""
    for name in ("grunfeld", "kmenta"):
        model = cases.example(name)
        verdicts = [
            set(bs.compare_samplers(model, random_seed=seed).methods["verdict"])
            for seed in range(seeds)
        ]
        yield {
            "Model": name,
            "All agree": sum(found == {"reference", "agrees"} for found in verdicts),
            "One disagrees": sum("disagrees" in found for found in verdicts),
            "One cannot be told": sum("cannot tell" in found for found in verdicts),
        }
