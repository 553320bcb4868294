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
            compiled, draws=draws, tune=1000, chains=1, cores=1, seed=seed, progress_bar=False
        )
        runs.append(
            (
                time.perf_counter() - began,
                trace["posterior"]["coefficients"].values.reshape(1, draws, -1),
            )
        )
    return runs


def student_sur(system):
    """With an LKJ prior on Σ, which 500 rows swamp."""
    layout = system._spec.layout
    matrix = layout.matrix()
    x = np.stack([matrix[:, e.columns] for e in layout.equations], axis=1)
    y = matrix[:, [e.left for e in layout.equations]]
    with pm.Model() as model:
        beta, nu = pm.Normal("coefficients", 0, 10, shape=x.shape[1:]), pm.Gamma("nu", 2, 0.1)
        chol, _, _ = pm.LKJCholeskyCov(
            "chol", n=y.shape[1], eta=1, sd_dist=pm.HalfNormal.dist(2.5), store_in_trace=False
        )
        pm.MvStudentT("y", nu=nu, mu=(x * beta).sum(axis=-1), chol=chol, observed=y)
    return model


def generative(system):
    with system.to_pymc(generative=True) as model:
        pm.Deterministic("coefficients", pt.concatenate([model[n] for n in system._names.terms]))
    return model
