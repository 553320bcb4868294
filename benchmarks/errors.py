"""Are numerical standard errors, and the verdicts of `compare_samplers`, as good as they say?"""

import numpy as np

import bsem_pymc as bs
from benchmarks import cases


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
