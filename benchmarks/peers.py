"""The peers: R's compiled samplers, and PyMC models as a competent user would write them.

Each returns a list of runs: the seconds taken, and the draws as (chain, draw, coefficient).
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

RUNS = 3


def has_r():
    command = ["Rscript", "-e", "library(bayesm); library(MCMCpack)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(sampler, model, draws):
    layout = model._spec.layout
    matrix = layout.matrix()
    with tempfile.TemporaryDirectory() as folder:
        for g, equation in enumerate(layout.equations):
            np.savetxt(
                f"{folder}/equation{g:02}.csv",
                matrix[:, [equation.left, *equation.columns]],
                delimiter=",",
            )
        command = [
            "Rscript",
            Path(__file__).with_name("peers.R"),
            sampler,
            folder,
            str(draws),
            str(RUNS),
        ]
        times = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        return [
            (float(seconds), np.fromfile(f"{folder}/draws{run}").reshape(1, draws, -1))
            for run, seconds in enumerate(times, 1)
        ]


def run_nutpie(model, draws):
    compiled, runs = nutpie.compile_pymc_model(model), []
    for seed in range(RUNS):
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=draws, tune=400, chains=1, cores=1, seed=seed, progress_bar=False
        )
        runs.append(
            (
                time.perf_counter() - began,
                trace["posterior"]["coefficients"].values.reshape(1, draws, -1),
            )
        )
    return runs


def _errors(name, mean, y, scale):
    chol, _, _ = pm.LKJCholeskyCov(
        f"chol_{name}",
        n=y.shape[1],
        eta=1,
        sd_dist=pm.HalfNormal.dist(2.5 * scale),
        store_in_trace=False,
    )
    pm.MvNormal(f"y_{name}", mean, chol=chol, observed=y)


def sur(system):
    layout = system._spec.layout
    matrix = layout.matrix()
    x = np.stack([matrix[:, e.columns] for e in layout.equations], axis=1)
    with pm.Model() as model:
        beta = pm.Normal("coefficients", 0, 10, shape=x.shape[1:])
        _errors("all", (x * beta).sum(axis=-1), matrix[:, [e.left for e in layout.equations]], 1.0)
    return model


def households(system):
    """With standardised data, and priors too wide to matter."""
    layout = system._spec.layout
    matrix = layout.matrix()
    y, w = matrix[:, [e.left for e in layout.equations]], matrix[:, layout.equations[0].columns[1]]
    groups, unit = layout.group.max() + 1, y.std(axis=0)
    with pm.Model() as model:
        level = pm.Normal("level", 0, 10, shape=(groups, y.shape[1]))
        slope = pm.Normal("slope", 0, 10, shape=y.shape[1])
        for h in range(groups):
            rows = layout.group == h
            _errors(
                h,
                level[h] + slope * (w[rows, None] - w.mean()) / w.std(),
                (y[rows] - y.mean(axis=0)) / unit,
                1.0,
            )
        eta = slope * unit / w.std()
        pm.Deterministic(
            "coefficients",
            pt.concatenate([y.mean(axis=0) + level * unit - eta * w.mean(), eta[None]]).T,
        )
    return model


def klein(system):
    """With centred regressors, the default prior, and the Jacobian worked out by hand."""
    structure = system._spec
    matrix, equations = structure.layout.matrix(), structure.layout.equations
    x = np.stack([matrix[:, e.columns[1:]] for e in equations], axis=1)
    y = matrix[:, [e.left for e in equations]]
    start = structure.estimate.reshape(3, 4)[:, 1:]
    with pm.Model() as model:
        level = pm.Normal("level", y.mean(axis=0), 10 * y.std(axis=0))
        b = pm.Normal("b", 0, 2.5 * y.std(axis=0)[:, None] / x.std(axis=0), initval=start)
        precision = pm.Wishart("precision", nu=5, V=np.diag(structure.scales**-2))
        pm.MvNormal("y", level + ((x - x.mean(axis=0)) * b).sum(axis=-1), tau=precision, observed=y)
        determinant = 1 - (b[0, 0] + b[1, 0]) * (1 - b[2, 0]) - b[0, 2] * b[2, 0]
        pm.Potential("jacobian", pt.switch(determinant > 0, len(y) * pt.log(determinant), -np.inf))
        pm.Deterministic(
            "coefficients",
            pt.concatenate([(level - (x.mean(axis=0) * b).sum(axis=-1))[:, None], b], axis=1),
        )
    return model
